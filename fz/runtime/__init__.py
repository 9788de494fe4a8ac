"""What a job runs on: devices, processes, signals, locks, files and the terminal. Knows nothing of models or text."""

__all__: list[str] = []
