"""Learn a vocabulary from text. An export carries none of this."""

__all__: list[str] = []
