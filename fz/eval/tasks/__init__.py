"""One module for each way to judge a model."""

__all__: list[str] = []
