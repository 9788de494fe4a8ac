"""Put estimates into words, with no more digits than they deserve."""

_TIME_UNITS = (("days", 86_400), ("hours", 3_600), ("minutes", 60))


def size(num_bytes: float) -> str:
    """Return such as `340 MB` or `1.2 GB`."""
    return f"{_rounded(num_bytes / 1e9)} GB" if num_bytes >= 1e9 else f"{_rounded(num_bytes / 1e6)} MB"


def duration(seconds: float) -> str:
    """Return such as `0.25 seconds` or `3.1 hours`."""
    unit, length = next(((unit, length) for unit, length in _TIME_UNITS if seconds >= 2 * length), ("seconds", 1))
    return f"{_rounded(seconds / length)} {unit}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"
