"""What is trained: the architectures, their embeddings and their loss. Knows nothing of Lightning."""

__all__: list[str] = []
