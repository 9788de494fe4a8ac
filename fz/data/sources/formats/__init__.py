"""One reader for each kind of file."""

__all__: list[str] = []
