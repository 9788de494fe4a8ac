"""Continue a prompt: sampling, the constraint and token healing."""

__all__: list[str] = []
