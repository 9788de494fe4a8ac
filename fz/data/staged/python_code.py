"""Tell from samples whether a corpus is Python source code."""

import ast
import re
import textwrap
import warnings
from collections.abc import Iterable

_MAX_CHARS = 20_000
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


def is_mostly_python(samples: Iterable[str]) -> bool:
    """Tell whether more than half of the samples are Python, whole or cut out of a longer file."""
    votes = [_is_python(sample[:_MAX_CHARS]) for sample in samples]
    return 2 * sum(votes) > len(votes)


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
