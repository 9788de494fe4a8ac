"""What a job runs on: devices, processes and signals. Knows nothing of models or text."""

__all__: list[str] = []
