"""Which part of a table's row is its text, whatever the table's format."""

__all__: list[str] = []
