"""The settings that say which text to read: a corpus that fz knows by name, any other source, or a mixture."""

import glob
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

from fz.errors import FzError
from fz.runtime.config_files import with_counts

PYTHON_STDLIB = "python-stdlib"
# The paper's run reads 50,000 steps of 32 x 512 tokens, which is about 4e9 characters.
DEFAULT_HUB_MAX_CHARS = 5_000_000_000
HUB_PREFIX = "hf:"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_FILE_SUFFIX = re.compile(
    r"\.(txt|text|md|rst|py|ipynb|jsonl?|ndjson|[ct]sv|tab|parquet|arrow|feather|wet|warc|gz|zstd?|xz|bz2|zip|tar|tgz)$",
    re.I,
)
SourceEntry = str | dict[str, Any]
_EXAMPLE = "as in {source: notes.csv, column: body, weight: 3}"


@dataclass(frozen=True, kw_only=True)
class HubDataset:
    """Where a corpus lives on the Hugging Face hub, and how its rows become documents."""

    repository: str
    subset: str | None = None
    column: str | None = None
    data_files: str | None = None
    builder: str | None = None  # reads `data_files` directly, past the repository's loading script
    path_suffix: str | None = None  # keeps the rows whose `path` ends so
    rows_are_lines: bool = False
    train_only: bool = False
    is_python: bool = False


HUB_DATASETS = {
    "fineweb-edu": HubDataset(
        repository="HuggingFaceFW/fineweb-edu", subset="sample-10BT", column="text", train_only=True
    ),
    "github-code-python": HubDataset(
        repository="codeparrot/github-code",
        data_files="data/train-*-of-01126.parquet",
        builder="parquet",
        column="content",
        path_suffix=".py",
        train_only=True,
        is_python=True,
    ),
    "wikitext": HubDataset(
        repository="Salesforce/wikitext", subset="wikitext-2-raw-v1", column="text", rows_are_lines=True
    ),
    "python-codes": HubDataset(
        repository="flytech/python-codes-25k",
        data_files="python-codes-25k.jsonl",
        column="text",  # an instruction and fenced code, which is no Python
        train_only=True,
    ),
}
# The other languages of github-code are downloaded too: about 29 GB in all for five billion characters of Python.
DOWNLOAD_BYTES_PER_CHAR = {"codeparrot/github-code": 5.8}
NAMES = (PYTHON_STDLIB, *HUB_DATASETS)


@dataclass(frozen=True, kw_only=True)
class Source:
    """A corpus, and how much of it to read.

    Args:
        source: A file, a folder, a glob, a hub dataset (owner/name), or one of python-stdlib, fineweb-edu,
            github-code-python, wikitext and python-codes.
        subset: The configuration of a hub dataset, such as wikitext-103-raw-v1.
        column: The column or JSON key that holds the text: a name, a path such as page.text, or several to join,
            such as title,body. Found by its name and content if not set.
        group: Keep each group of documents in one split, and count groups in intervals: a column, or folder for
            the first level of a folder.
        separator: Cut text files into documents at each line, at blank lines (blank), at any other text that you
            give, or nowhere (none). If not set, they are cut at <|endoftext|>.
        encoding: The encoding of files that do not declare one, such as cp1251. UTF-8 if not set.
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
    group: str | None = None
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
        if self.group is not None and not self.group.strip():
            raise FzError("The group is empty. Set it to a column or to folder, or leave it out.")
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


_OWN_SETTINGS = {name: kind for name, kind in get_type_hints(Source).items() if name != "cache_dir"}


class WeightedSource(NamedTuple):
    """A source, and its share of the training characters, from 0 to 1."""

    source: Source
    share: float


def weighted_sources(settings: Mapping[str, Any]) -> list[WeightedSource]:
    """Return the sources that a `data` section names. Its other settings apply to each entry that lacks its own."""
    shared = {field.name: settings[field.name] for field in fields(Source) if field.name in settings}
    if isinstance(settings["source"], str):
        return [WeightedSource(Source(**shared), 1.0)]
    entries = checked_entries(settings["source"])
    weights = [entry.pop("weight") for entry in entries]
    total = math.fsum(weights)
    return [
        WeightedSource(Source(**shared | entry), weight / total) for entry, weight in zip(entries, weights, strict=True)
    ]


def absolute_setting(source: str | Sequence[SourceEntry]) -> str | list[SourceEntry]:
    """Return a spelling of `data.source` that means the same from any working directory."""
    if isinstance(source, str):
        return Source(source=source).absolute_source()
    return [entry | {"source": Source(source=entry["source"]).absolute_source()} for entry in checked_entries(source)]


def changed_locations(before: Any, now: Any) -> list[tuple[str, str]]:
    """Return the old and the new place of each source that has another, if two mixtures differ in nothing else."""
    if not isinstance(before, list) or not isinstance(now, list) or len(before) != len(now):
        return []
    pairs = list(zip(checked_entries(before), checked_entries(now), strict=True))
    if any(old | {"source": ""} != new | {"source": ""} for old, new in pairs):
        return []
    return [(old["source"], new["source"]) for old, new in pairs if old != new]


def checked_entries(entries: Sequence[SourceEntry]) -> list[dict[str, Any]]:
    """Return each entry as a new mapping that has a `source` and a `weight`."""
    if not isinstance(entries, list | tuple) or not entries:
        raise FzError(f"data.source must be a source, or a list of one or more, {_EXAMPLE}.")
    return [_checked(entry) for entry in entries]


def _checked(given: Any) -> dict[str, Any]:
    entry = with_counts(dict(given)) if isinstance(given, Mapping) else {"source": given}
    if isinstance(entry.get("source"), PathLike):
        entry["source"] = fspath(entry["source"])
    if not isinstance(entry.get("source"), str):
        raise FzError(f"Each entry of data.source needs a source, {_EXAMPLE}, but one is {given!r}.")
    where, weight = f"data.source, {entry['source']}", entry.pop("weight", 1)
    for name, value in entry.items():
        if name not in _OWN_SETTINGS:
            raise FzError(f"{where}: unknown setting {name!r}. Choose from: weight, {', '.join(_OWN_SETTINGS)}.")
        kind = _OWN_SETTINGS[name]
        if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
            raise FzError(f"{where}: {name} cannot be {value!r}. See `fz corpus --help` for what it takes.")
    try:
        number = math.nan if isinstance(weight, bool) else float(weight)  # YAML takes 1e-3 for text
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 1e-100 < number < 1e100:
        raise FzError(f"{where}: the weight must be a number above 0, not {weight!r}. Correct it, or drop the entry.")
    return entry | {"weight": number}


def hub_dataset(source: Source) -> HubDataset:
    """Return the layout of a named corpus or of any other hub dataset, with the user's choices applied."""
    repository = source.source.removeprefix(HUB_PREFIX).removeprefix("//datasets/")
    dataset = HUB_DATASETS.get(source.source, HubDataset(repository=repository))
    if source.subset and dataset.data_files:
        raise FzError(f"{source.source} has no subsets. Leave the subset setting out.")
    return replace(dataset, subset=source.subset or dataset.subset, column=source.column or dataset.column)
