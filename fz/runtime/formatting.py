"""Write figures as a reader would, and keep users' text as text in a page, in Markdown and in a spreadsheet."""

import re
from collections.abc import Sequence

from fz.runtime.terminal import printable

# What shows as nothing or as a blank box: zero-width marks, line separators and the private-use area.
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2028\u2029\u2060\ufeff\ue000-\uf8ff]")
_MARKDOWN_SYNTAX = re.compile(r"[\\`*_\[\]|~$#]")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
# A spreadsheet that splits at semicolons starts a new cell after one, even within quotes.
_FORMULA_START = re.compile(r"""(^|;)(?=[\s"]*[=+\-@＝＋－＠])""")
_TIME_UNITS = (("days", 86_400), ("hours", 3_600), ("minutes", 60))


def visible(text: str) -> str:
    """Return `text` with control and invisible characters spelled as escapes. Tabs and line feeds stay."""
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], printable(text))


def markdown_text(text: str) -> str:
    """Return `text` for use within a Markdown line or table cell."""
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", " ".join(visible(text).split()).translate(_ENTITIES))


def markdown_block(text: str, language: str = "text") -> str:
    """Return `text` as a code block whose fence nothing inside can close."""
    fence = "`" * max(3, 1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence}{language}\n{visible(text)}\n{fence}"


def spreadsheet_text(text: str) -> str:
    """Return `text` on one line, with an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA_START.sub(r"\1'", visible(text).replace("\n", r"\n").replace("\t", r"\t"))


def size(num_bytes: float) -> str:
    """Return such as `340 MB` or `1.2 GB`."""
    return f"{_rounded(num_bytes / 1e9)} GB" if num_bytes >= 1e9 else f"{_rounded(num_bytes / 1e6)} MB"


def duration(seconds: float) -> str:
    """Return such as `0.25 seconds` or `3.1 hours`."""
    unit, length = next(((unit, length) for unit, length in _TIME_UNITS if seconds >= 2 * length), ("seconds", 1))
    return f"{_rounded(seconds / length)} {unit}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def format_p(p: float) -> str:
    """Return a p-value to three decimals."""
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def format_change(change: float, decimals: int) -> str:
    """Return a change with its sign, which it keeps if it rounds to zero: a verdict can rest on that sign."""
    denoised = round(change, 12) or 0.0
    return f"{denoised:+,.{decimals}f}"


def format_pct(pct: float) -> str:
    """Return a change in percent, with its sign."""
    return f"{format_change(pct, 2)}%"


def format_flops(flops: float) -> str:
    """Return an amount of compute to three figures."""
    return f"{flops:.2e}"


def listed(words: Sequence[str]) -> str:
    """Return `a, b and c`."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
