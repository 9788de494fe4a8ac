"""Files and hub datasets -> documents."""

__all__: list[str] = []
