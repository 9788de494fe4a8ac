"""The parts of generating text: healing a prompt, the cache, streaming, and the record of one continuation."""

__all__: list[str] = []
