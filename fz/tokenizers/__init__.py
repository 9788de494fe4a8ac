"""Text <-> token ids. Imports no torch."""

__all__: list[str] = []
