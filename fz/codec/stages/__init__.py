"""Text -> ids, quickly: the two stages of a tokenizer."""

__all__: list[str] = []
