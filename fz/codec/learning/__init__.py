"""Text -> the vocabulary of a tokenizer."""

__all__: list[str] = []
