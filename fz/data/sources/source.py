"""The settings that say which text to read."""

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path

from fz.data.sources.named import NAMES, PYTHON_STDLIB
from fz.errors import FzError

HUB_PREFIX = "hf:"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_FILE_SUFFIX = re.compile(
    r"\.(txt|text|md|rst|py|ipynb|jsonl?|ndjson|[ct]sv|tab|parquet|arrow|feather|gz|zstd?|xz|bz2|zip|tar|tgz)$", re.I
)


@dataclass(frozen=True, kw_only=True)
class Source:
    """A corpus, and how much of it to read.

    Args:
        source: A file, a folder, a glob, a hub dataset (owner/name), or one of python-stdlib, fineweb-edu,
            github-code-python, wikitext and python-codes.
        subset: The configuration of a hub dataset, such as wikitext-103-raw-v1.
        column: The column or JSON key that holds the text: a name, a path such as page.text, or several to join,
            such as title,body. Found by its name and content if not set.
        separator: Cut text files into documents at each line, at blank lines (blank), at any other text that you
            give, or nowhere (none). If not set, they are cut at <|endoftext|>.
        encoding: The encoding of files that do not declare one, such as cp1251. Detected if not set.
        max_documents: Stop after this many documents.
        max_chars: Stop after this many characters. A hub dataset with neither cap stops at five billion.
        file_seed: Read the files in an order drawn from this seed, so that a cap does not take only the first ones.
        skip_broken: Skip and count the rows and files that cannot be read, instead of stopping.
        validation_fraction: The share of the text to hold out, where the source has no validation split.
        cache_dir: Where staged corpora are kept. If not set, $FZ_CACHE_DIR, $XDG_CACHE_HOME/fz or
            ~/.cache/fz.
    """

    source: str = PYTHON_STDLIB
    subset: str | None = None
    column: str | None = None
    separator: str | None = None
    encoding: str | None = None
    max_documents: int | None = None
    max_chars: int | None = None
    file_seed: int | None = None
    skip_broken: bool = False
    validation_fraction: float = 0.05
    cache_dir: str | None = None

    def __post_init__(self) -> None:
        self._check_source()
        for name, cap in (("max_documents", self.max_documents), ("max_chars", self.max_chars)):
            if cap is not None and cap < 1:
                raise FzError(f"{name} is {cap}. Set it to 1 or more, or leave it out.")
        if not 0 < self.validation_fraction < 1:
            raise FzError(f"validation_fraction is {self.validation_fraction}. Set it between 0 and 1, such as 0.05.")
        if self.separator == "":
            raise FzError("The separator is empty. Set it to line, blank or the text between documents.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding).decode(self.encoding, "replace")
            except (LookupError, ValueError) as error:
                raise FzError(
                    f"Unknown encoding {self.encoding!r}. Use a name such as utf-8, cp1252 or shift_jis."
                ) from error

    def _check_source(self) -> None:
        if not self.source.strip() or "\0" in self.source:
            raise FzError(f"The source is empty. Give a file, a folder or one of: {', '.join(NAMES)}.")

    def cache_root(self) -> Path:
        """Return the folder that holds everything fz caches."""
        shared = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        chosen = self.cache_dir or os.environ.get("FZ_CACHE_DIR") or os.path.join(shared, "fz")
        return Path(os.path.abspath(os.path.expanduser(chosen)))

    def is_local(self) -> bool:
        """Tell a file, folder or glob, even a mistyped one, from a name or a hub dataset."""
        if self.source in NAMES or self.source.startswith(HUB_PREFIX):
            return False
        if not _HUB_NAME.fullmatch(self.source) or _FILE_SUFFIX.search(self.source):
            return True
        return os.path.isdir(self.source.partition("/")[0])

    def absolute_source(self) -> str:
        """Return a spelling of the source that means the same from any working directory."""
        if not self.is_local():
            return self.source
        path = os.path.expanduser(self.source)
        absolute = Path(os.path.abspath(path))
        if not is_pattern(path):
            return str(absolute)
        # Brackets in the folders that exist are part of their names.
        base = next(folder for folder in absolute.parents if os.path.isdir(folder))
        return os.path.join(glob.escape(str(base)), absolute.relative_to(base))


def is_pattern(path: str) -> bool:
    """Tell a glob from a path that merely has brackets in it."""
    return glob.escape(path) != path and not os.path.lexists(path)
