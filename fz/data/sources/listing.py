"""List the files of a source, in the same order on every machine, and tell from their names which split each is in."""

import difflib
import glob
import json
import os
import re
import sysconfig
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import NamedTuple

from fz.data.sources.context import Entry, Tally
from fz.data.sources.source import HUB_PREFIX, NAMES, PYTHON_STDLIB, Source, is_pattern
from fz.errors import FzError

_RUN_FILES = {"config.yaml", ".lock"}  # a run inside its own source would change the text that it resumes on
_NOT_STDLIB = {"test", "tests", "idle_test", "site-packages", "dist-packages"}
VALIDATION_NAMES = ("validation", "valid", "val", "dev")
_CLUTTER = {"__pycache__", "__MACOSX", "desktop.ini", "Thumbs.db"}
_SPLIT_NAME = re.compile(r"(?:\w+[._-])?(train|validation|valid|val|dev|test)(?:[._-]?\d[\w-]*)?(?:\..*)?")
_TEST_NAME = re.compile(r"(?:.*[._ -])?test(?:ing|set)?\d*(?:[._ -].*)?")
TABLE_SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".tab", ".parquet", ".arrow", ".arrows", ".feather")
_SKIPPED = "Skipped files outside the train and validation splits"
_MAX_STATE_BYTES = 10_000_000


def local_files(source: Source) -> list[Path] | None:
    """Return the files of a source, or None for a hub dataset."""
    if not source.is_local() and source.source != PYTHON_STDLIB:
        return None
    if source.subset is not None:
        raise FzError(f"subset applies to hub datasets only, not to {source.source}. Leave it out.")
    return list_files(source)


def list_files(source: Source) -> list[Path]:
    """Return the files that a local source or `python-stdlib` stands for."""
    if source.source == PYTHON_STDLIB:
        return _stdlib_files()
    spelled, cache = source.absolute_source(), os.path.realpath(source.cache_root())
    matches = glob.glob(spelled, recursive=True) if is_pattern(spelled) else [spelled]
    if not any(map(os.path.exists, matches)):
        raise _not_found(source)
    found: set[Path] = set()
    seen = {os.path.join(cache, name) for name in ("corpora", "tokenizers")}
    for match in sorted(matches):
        if not os.path.isdir(match):
            found.add(Path(match))
        elif match == spelled or not is_clutter(os.path.basename(match).lstrip(".")):
            found.update(_walk(match, lambda name: True, seen))
    files = sorted((path for path in found if path.is_file()), key=lambda path: path.parts)
    if not files:
        raise FzError(
            f"{source.source} holds no regular file, apart from hidden ones. Give a file or a folder with text in it."
        )
    return files


def _stdlib_files() -> list[Path]:
    def wanted(name: str) -> bool:
        # Build records differ from one machine to the next.
        return name not in _NOT_STDLIB and not name.startswith(("_sysconfigdata", "config-", "sitecustomize"))

    files = _walk(sysconfig.get_path("stdlib"), wanted, set())
    modules = (path for path in files if path.suffix == ".py" and path.is_file() and path.stat().st_size)
    return sorted(modules, key=lambda path: path.parts)


def _walk(top: str, wanted: Callable[[str], bool], seen: set[str]) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise FzError(f"Cannot list {error.filename}: {error.strerror}. Check its permissions.") from error

    def keep(name: str) -> bool:
        return not is_clutter(name) and wanted(name)

    for folder, folders, names in os.walk(top, onerror=refuse, followlinks=True):
        real = os.path.realpath(folder)
        is_skipped = real in seen or (folder != top and _RUN_FILES.issubset(names))
        folders[:] = [] if is_skipped else sorted(filter(keep, folders))
        if not is_skipped:
            seen.add(real)
            yield from (Path(folder, name) for name in names if keep(name))


def _not_found(source: Source) -> FzError:
    if "://" in source.source:
        return FzError(f"Cannot read the URL {source.source}. Download it, and give the file's path.")
    folder, name = os.path.split(os.path.expanduser(source.source).rstrip("/"))
    try:
        neighbours = os.listdir(folder or os.curdir)
    except OSError:
        neighbours = []
    close = difflib.get_close_matches(name, neighbours if folder else [*neighbours, *NAMES], n=1)
    hint = f"Did you mean {os.path.join(folder, close[0])}? " if close else ""
    return FzError(
        f"No such file or folder: {source.source}. {hint}Give an existing path, a glob that matches, "
        f"a hub dataset as {HUB_PREFIX}owner/name, or one of: {', '.join(NAMES)}."
    )


class SplitFiles(NamedTuple):
    """The files of a source. Without any for validation, some of the training text is held out.

    If it `is_test`, its only split is a test split, which can be scored but not trained on.
    """

    train: list[Entry]
    validation: list[Entry]
    is_test: bool = False


def is_clutter(name: str) -> bool:
    """Tell a hidden file or folder, or one that a program left behind."""
    return name.startswith((".", "~$")) or name in _CLUTTER


def split_files(entries: list[Entry], tally: Tally, root: PurePath | None) -> SplitFiles:
    """Return the files to read, in their given order, and count those that belong to other splits.

    `root` is the folder or archive that the user gave. Without one they named the files themselves.
    """
    dictionaries = [entry.path.parent for entry in entries if entry.path.name == "dataset_dict.json"]
    if not (entries := without_metadata(entries)):
        return SplitFiles([], [])
    top = root or PurePath(os.path.commonpath([entry.path.parent for entry in entries]))
    others = without_tests(entries, top, Tally(skip_broken=False))
    if all(_is_description(entry.path.name) for entry in others) and len(others) < len(entries):
        return SplitFiles([entry for entry in entries if entry not in others], [], is_test=root is not None)
    splits = _saved_splits(others, dictionaries) or _named_splits(others, top) or SplitFiles(others, [])
    wanted = {entry.path for entry in splits.train + splits.validation}
    for entry in entries:
        if entry.path not in wanted:
            tally.count(_SKIPPED, entry)
    return splits


def is_test_name(name: str) -> bool:
    """Tell whether a dataset's split or a table has the name of a test split, such as `test_matched`."""
    return bool(_TEST_NAME.fullmatch(name.lower())) and "train" not in name.lower()


def without_tests(entries: list[Entry], root: PurePath, tally: Tally) -> list[Entry]:
    """Leave out what is named as a test split. Code and prose, such as `test/a.py` or `blood_test.txt`, are not,
    unless other files of their format are named as splits too.
    """
    names = {entry.path: _split_name(entry, root) for entry in entries}
    formats = {*TABLE_SUFFIXES, *(entry.suffix for entry in entries if names[entry.path] not in (None, "test"))}
    kept = []
    for entry in entries:
        has_test_name = names[entry.path] == "test" or (entry.suffix != ".py" and is_test_name(entry.path.name))
        is_plainly_named = {"test", "test.txt"} & set(entry.path.relative_to(root).parts) and entry.suffix == ".txt"
        if is_plainly_named or (has_test_name and entry.suffix in formats):
            tally.count(_SKIPPED, entry)
        else:
            kept.append(entry)
    return kept


def without_metadata(entries: list[Entry]) -> list[Entry]:
    """Keep only the rows of each folder that `datasets`' `save_to_disk` wrote."""
    names_in: defaultdict[PurePath, set[str]] = defaultdict(set)
    for entry in entries:
        names_in[entry.path.parent].add(entry.path.name)
    row_files: dict[PurePath, list[str]] = {}
    for entry in entries:
        folder = entry.path.parent
        if entry.path.name == "state.json" and "dataset_info.json" in names_in[folder]:
            row_files[folder] = _listed_files(entry)
            if missing := sorted(set(row_files[folder]) - names_in[folder]):
                raise FzError(f"The saved dataset {folder} lacks its file {missing[0]}. Save or copy it again.")

    def is_data(path: PurePath) -> bool:
        if path.parent in row_files:
            return path.name in row_files[path.parent]
        return path.name != "dataset_dict.json"

    return [entry for entry in entries if is_data(entry.path)]


def choose_splits(where: object, names: list[str]) -> tuple[str, str | None]:
    """Return which of a dataset's splits to train on, and which to validate on if there is one."""
    if len(names) == 1:  # the only split is the corpus, whatever its name
        return names[0], None
    by_plain_name = {name.lower(): name for name in names}
    if "train" not in by_plain_name:
        raise FzError(f"{where} has no train split, only {', '.join(names)}. Give a folder with the one to read.")
    validation = next((by_plain_name[name] for name in VALIDATION_NAMES if name in by_plain_name), None)
    return by_plain_name["train"], validation


def _listed_files(state: Entry) -> list[str]:
    with state.open() as file:
        try:
            return [str(item["filename"]) for item in json.loads(file.read(_MAX_STATE_BYTES))["_data_files"]]
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise FzError(f"{state} does not list the files of a saved dataset. Save or copy it again.") from error


def _saved_splits(entries: list[Entry], dictionaries: list[PurePath]) -> SplitFiles | None:
    """Divide the files of saved `DatasetDict`s by the folders that they lie in. Any other file is for training."""
    split_of: dict[PurePath, int | None] = {}
    for root in dictionaries:
        folders = sorted({entry.path.parent for entry in entries if entry.path.parent.parent == root})
        if folders:
            chosen = choose_splits(root, [folder.name for folder in folders])
            split_of |= {folder: chosen.index(folder.name) if folder.name in chosen else None for folder in folders}
    if not split_of:
        return None
    splits = SplitFiles([], [])
    for entry in entries:
        side = split_of.get(entry.path.parent, 0)
        if side is not None and not _is_description(entry.path.name):
            (splits.validation if side else splits.train).append(entry)
    return splits


def _split_name(entry: Entry, root: PurePath) -> str | None:
    """Return the split that the outermost of a file's folders names, or else the file itself."""
    parts = [part.lower() for part in entry.path.relative_to(root).parts]
    names = parts[:-1] if entry.suffix == ".py" else parts
    return next((match[1] for part in names if (match := _SPLIT_NAME.fullmatch(part))), None)


def _named_splits(entries: list[Entry], root: PurePath) -> SplitFiles | None:
    """Divide files that are named, or are in folders named, train and validation. Any other is for training."""
    entries = [entry for entry in entries if not _is_description(entry.path.name) or _split_name(entry, root)]
    if not entries:
        return None
    root = PurePath(os.path.commonpath([entry.path.parent for entry in entries]))
    named = [(entry, _split_name(entry, root)) for entry in entries]
    validation = [entry for entry, name in named if name in VALIDATION_NAMES]
    train = [entry for entry, name in named if name not in VALIDATION_NAMES]
    is_mostly_named = 2 * sum(entry.size for entry, name in named if name) >= sum(entry.size for entry in entries)
    are_tables = all(entry.suffix in TABLE_SUFFIXES for entry in entries)
    has_train = any(name == "train" for _, name in named)
    if are_tables and train and validation:
        return SplitFiles(train, validation)
    return SplitFiles(train, validation) if has_train and is_mostly_named else None


def _is_description(name: str) -> bool:
    return name.lower().startswith(("readme", "license", "dataset_info"))
