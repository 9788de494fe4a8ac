"""What a tokenizer costs and saves, with no model."""

__all__: list[str] = []
