"""Datasets on the Hugging Face hub, as files that the usual readers can open."""

__all__: list[str] = []
