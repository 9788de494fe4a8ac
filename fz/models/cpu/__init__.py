"""Faster kernels for training on a CPU. Each gives what torch's own would, and steps aside on other devices."""

__all__: list[str] = []
