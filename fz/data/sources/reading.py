"""What every reader shares: the documents that it yields, its limits and its account of what it skipped."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from fz.errors import FzError

MAX_ROW_CHARS = 50_000_000  # a row is held in memory whole, whereas a text file is streamed
MAX_NESTING = 200
MAX_EXPANSION = 250  # decompressed over compressed size, once past the next figure
FREE_EXPANSION_BYTES = 100_000_000


class Document(NamedTuple):
    """A text, in chunks of any size so that it need not fit in memory."""

    chunks: Iterable[str]
    is_python_file: bool = False


class Ledger:
    """Count what was skipped or assumed, and keep the first case of each kind."""

    def __init__(self, skip_broken: bool) -> None:
        self.skip_broken = skip_broken
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def count(self, kind: str, example: object = "") -> None:
        self._counts[kind] += 1
        if kind not in self._first:
            self._first[kind] = str(example)

    def broken(self, what: str, problem: str, remedy: str = "Correct it") -> None:
        """Stop at a broken "row" or "file", or count it if the user chose to skip them."""
        if not self.skip_broken:
            raise FzError(f"{problem}. {remedy}, or set skip_broken to true to leave out such {what}s.")
        self.count(f"Skipped broken {what}s", problem)

    def remarks(self) -> list[str]:
        """Return a line for each kind."""
        return [
            f"{kind}: {count:,}" + (f" (first: {self._first[kind]})" if self._first[kind] else "")
            for kind, count in self._counts.items()
        ]


class BrokenFileError(Exception):
    """A file cannot be read any further."""

    def __init__(self, problem: str, remedy: str = "Correct it") -> None:
        super().__init__(problem)
        self.problem, self.remedy = problem, remedy


def check_expansion(path: object, produced: int, consumed: int) -> None:
    """Refuse compressed data that grows far more than real text does."""
    if produced > max(FREE_EXPANSION_BYTES, consumed * MAX_EXPANSION):
        raise FzError(
            f"{path} expands to over {MAX_EXPANSION} times its size, which is the limit on decompression. "
            "If it is real text, decompress it first."
        )
