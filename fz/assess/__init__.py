"""Bring a stored model and a corpus together: which text is scored, and where the result goes."""

__all__: list[str] = []
