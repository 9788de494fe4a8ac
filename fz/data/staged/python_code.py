"""Tell from samples whether a corpus is Python source code."""

import ast
import re
import textwrap
import warnings

from fz.data.staged.index import Index

_SAMPLES = 40
_MOST_SEGMENTS = 32  # of a document that is parsed whole
_TOP_LEVEL = re.compile(r"^(?=def |class |import |from \S+ import )", re.MULTILINE)
# A word, a number or a JSON object parses as Python too, so a sample must hold a real statement.
_STATEMENTS = (
    ast.FunctionDef,
    ast.AsyncFunctionDef,
    ast.ClassDef,
    ast.Import,
    ast.ImportFrom,
    ast.Assign,
    ast.For,
    ast.While,
    ast.If,
    ast.With,
    ast.Try,
)


def is_mostly_python(index: Index) -> bool:
    """Tell whether more than half of the text is Python, going by evenly spaced segments."""
    rows = range(0, len(index.segments), max(len(index.segments) // _SAMPLES, 1))
    return 2 * sum(_is_in_python(index, row) for row in rows) > len(rows)


def _is_in_python(index: Index, row: int) -> bool:
    """A segment that begins within a class or a docstring does not parse by itself, so its document is asked too."""
    _, first, count, *_ = index.documents.item(index.document_of(row))
    if 1 < count <= _MOST_SEGMENTS and _is_python("".join(map(index.text, range(first, first + count)))):
        return True
    return _is_python(index.text(row))


def _is_python(text: str) -> bool:
    if _parses(text):
        return True
    return 2 * sum(len(block) for block in _TOP_LEVEL.split(text) if _parses(block)) > len(text)


def _parses(text: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            body = ast.parse(textwrap.dedent(text)).body
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        return False
    return any(
        isinstance(node, _STATEMENTS) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Call))
        for node in body
    )
