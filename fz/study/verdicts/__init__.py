"""From the scores of a study's runs to what may be said of them."""

__all__: list[str] = []
