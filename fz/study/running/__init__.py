"""Training a study's runs, and keeping track of them."""

__all__: list[str] = []
