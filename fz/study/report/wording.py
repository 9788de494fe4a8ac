"""Write figures and lists as a reader would."""

from collections.abc import Sequence


def format_p(p: float) -> str:
    """Return a p-value to three decimals."""
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def format_pct(pct: float) -> str:
    """Return a change in percent, with its sign."""
    return f"{pct:+z.2f}%"


def format_flops(flops: float) -> str:
    """Return an amount of compute to three figures."""
    return f"{flops:.2e}"


def listed(words: Sequence[str]) -> str:
    """Return `a, b and c`."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
