"""List the files of a local source, in an order that is the same on every machine."""

import difflib
import glob
import os
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path

from fz.data.sources.files.layout import is_clutter
from fz.data.sources.named import NAMES, PYTHON_STDLIB
from fz.data.sources.source import HUB_PREFIX, Source, is_pattern
from fz.errors import FzError

_RUN_FILES = {"config.yaml", ".lock"}  # a run inside its own source would change the text that it resumes on
_NOT_STDLIB = {"test", "tests", "idle_test", "site-packages", "dist-packages"}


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
