"""Where bytes come from, and how they become text: archives, compression, encodings."""

__all__: list[str] = []
