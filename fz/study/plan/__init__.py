"""What a study consists of, read from its file and checked."""

__all__: list[str] = []
