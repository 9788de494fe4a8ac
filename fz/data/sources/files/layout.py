"""Tell from the names in a folder or an archive which files hold text to train on, and which to validate on."""

import json
import os
import re
from collections import defaultdict
from pathlib import PurePath
from typing import NamedTuple

from fz.data.sources.context import Ledger
from fz.data.sources.files.entry import Entry
from fz.errors import FzError

VALIDATION_NAMES = ("validation", "valid", "val", "dev")
_CLUTTER = {"__pycache__", "__MACOSX", "desktop.ini", "Thumbs.db"}
_SPLIT_NAME = re.compile(r"(?:\w+[._-])?(train|validation|valid|val|dev|test)(?:[._-]?\d[\w-]*)?(?:\..*)?")
_MAX_STATE_BYTES = 10_000_000


class SplitFiles(NamedTuple):
    """The files of a source. Without any for validation, some of the training text is held out."""

    train: list[Entry]
    validation: list[Entry]


def is_clutter(name: str) -> bool:
    """Tell a hidden file or folder, or one that a program left behind."""
    return name.startswith((".", "~$")) or name in _CLUTTER


def split_files(entries: list[Entry], ledger: Ledger) -> SplitFiles:
    """Return the files to read, in their given order, and count those that belong to other splits."""
    dictionaries = [entry.path.parent for entry in entries if entry.path.name == "dataset_dict.json"]
    entries = without_metadata(entries)
    splits = _saved_splits(entries, dictionaries) or _named_splits(entries) or SplitFiles(entries, [])
    wanted = {entry.path for entry in splits.train + splits.validation}
    for entry in entries:
        if entry.path not in wanted:
            ledger.count("Skipped files outside the train and validation splits", entry)
    return splits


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
            splits[side].append(entry)
    return splits


def _named_splits(entries: list[Entry]) -> SplitFiles | None:
    """Divide files that are all named, or whose folders are named, train and validation, and maybe test."""
    if not entries:
        return None
    root = os.path.commonpath([entry.path for entry in entries])
    splits = SplitFiles([], [])
    for entry in entries:
        parts = [part.lower() for part in entry.path.relative_to(root).parts]
        if len(parts) == 1 and _is_description(parts[0]):
            continue
        names = parts[:-1] if entry.suffix == ".py" else parts
        name = next((match[1] for part in names if (match := _SPLIT_NAME.fullmatch(part))), None)
        if name is None:
            return None
        if name != "test":
            (splits.train if name == "train" else splits.validation).append(entry)
    return splits if all(splits) else None


def _is_description(name: str) -> bool:
    return name.lower().startswith(("readme", "license", "dataset_info"))
