"""The Hugging Face folder, and the code that goes into it."""

__all__: list[str] = []
