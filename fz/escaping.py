"""Keep text as text in a page, in Markdown and in a spreadsheet."""

import re

from fz.terminal import printable

# What shows as nothing or as a blank box: zero-width marks, line separators and the private-use area.
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2028\u2029\u2060\ufeff\ue000-\uf8ff]")
_MARKDOWN_SYNTAX = re.compile(r"[\\`*_\[\]|~$#]")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
# A spreadsheet that splits at semicolons starts a new cell after one, even within quotes.
_FORMULA_START = re.compile(r"""(^|;)(?=[\s"]*[=+\-@＝＋－＠])""")


def visible(text: str) -> str:
    """Return `text` with control and invisible characters spelled as escapes. Tabs and line feeds stay."""
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], printable(text))


def markdown_text(text: str) -> str:
    """Return `text` for use within a Markdown line or table cell."""
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", " ".join(visible(text).split()).translate(_ENTITIES))


def markdown_block(text: str) -> str:
    """Return `text` as a code block whose fence nothing inside can close."""
    fence = "`" * max(3, 1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence}text\n{visible(text)}\n{fence}"


def spreadsheet_text(text: str) -> str:
    """Return `text` on one line, with an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA_START.sub(r"\1'", visible(text).replace("\n", r"\n").replace("\t", r"\t"))
