"""One run: its settings, its trainer and its folder."""

__all__: list[str] = []
