"""Documents -> the Arrow cache, with its split."""

__all__: list[str] = []
