"""Read a source once into the cache, where every later run finds it."""

import ast
import hashlib
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any

from fz.data.sources.context import InterruptedReadingError, Ledger
from fz.data.sources.documents import OpenSource, open_source
from fz.data.sources.listing import list_files
from fz.data.sources.source import DEFAULT_HUB_MAX_CHARS, HUB_DATASETS, PYTHON_STDLIB, Source, hub_dataset
from fz.data.staged.corpus import FORMAT_VERSION, MANIFEST, Corpus
from fz.data.staged.draft import Draft, Intake, Tally
from fz.data.staged.holdout import write_splits
from fz.data.staged.store import Store, StoreWriter, is_intact
from fz.errors import FzError
from fz.runtime.locks import Lock
from fz.runtime.storage import digest, read_json
from fz.runtime.terminal import Progress, note

# Raise this when the same files and settings come to give other documents. Release 0.1 read by version 1.
READING_VERSION = 2
_LATER_SETTINGS = ("separator", "file_seed")
_LANGUAGE_SAMPLES = 40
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


def stage(source: Source) -> Corpus:
    """Return the corpus for `source`, and read it into the cache first if it is new or has changed."""
    files = _local_files(source)
    try:
        folder = _folder(source, files)
        if not _is_complete(folder):
            with Lock(folder.with_name(f".{folder.name}.lock"), f"the corpus {folder.name}") as lock:
                if not _is_complete(folder):
                    _stage_into(Draft(folder, lock), source, files)
    except OSError as error:
        raise FzError(
            f"Cannot stage {source.source} in {source.cache_root()}: {error.strerror or error}. "
            "Free some space, or choose another place with the cache_dir setting or FZ_CACHE_DIR."
        ) from error
    corpus = Corpus(folder)
    _note_once(folder, *corpus.remarks)
    return corpus


def is_staged(source: Source) -> bool:
    """Tell whether `stage` would find its corpus in the cache. This needs no network."""
    return _is_complete(_folder(source, _local_files(source)))


def staged_by_earlier_release(source: Source, fingerprint: str) -> Corpus | None:
    """Return what release 0.1 staged from this very source, unchanged since, if that has this fingerprint.

    A run that began on it goes on with it, though `stage` might choose another column or cut other documents.
    """
    folder = _folder(source, _local_files(source), by_first_release=True)
    corpus = Corpus(folder) if _is_complete(folder) else None
    return corpus if corpus and corpus.fingerprint == fingerprint and corpus.reading_version == 1 else None


def find_staged(fingerprint: str, cache_root: Path) -> Corpus | None:
    """Return the cached corpus with this content and split, wherever its source has gone since."""
    for folder in sorted((cache_root / "corpora").glob("[!.]*")):
        with suppress(FzError):
            if (corpus := Corpus(folder)).fingerprint == fingerprint and _is_complete(folder):
                return corpus
    return None


@cache
def _note_once(folder: Path, *remarks: str) -> None:
    for remark in remarks:
        note(remark)


def _label(source: Source) -> str:
    parts = [part for part in Path(source.absolute_source()).parts if not re.search(r"[*?]", part)]
    stem = parts[-1].lstrip(".").partition(".")[0] if parts else ""
    return re.sub(r"[^a-z0-9]+", "-", stem.lower())[:32].strip("-") or "corpus"


def _local_files(source: Source) -> list[Path] | None:
    if not source.is_local() and source.source != PYTHON_STDLIB:
        return None
    if source.subset is not None:
        raise FzError(f"subset applies to hub datasets only, not to {source.source}. Leave it out.")
    return list_files(source)


def _folder(source: Source, files: list[Path] | None, *, by_first_release: bool = False) -> Path:
    """Return a place in the cache that depends on all that decides the corpus."""
    settings = {field.name: getattr(source, field.name) for field in fields(Source)}
    settings = {name: value for name, value in settings.items() if name not in _LATER_SETTINGS or value is not None}
    settings.update(source=source.absolute_source(), cache_dir=None)
    stamps = hashlib.sha256()
    for path in files or ():
        status = path.stat()
        stamps.update(ascii((str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    deciding = [FORMAT_VERSION, settings, asdict(hub_dataset(source)) if files is None else stamps.hexdigest()]
    has_fixed_column = source.source in HUB_DATASETS  # so an earlier download is still right
    if not has_fixed_column and not by_first_release:
        deciding.append(READING_VERSION)
    return source.cache_root() / "corpora" / f"{_label(source)}-{digest(deciding)[:16]}"


def _is_complete(folder: Path) -> bool:
    """Check every file's size, since clusters purge old files from scratch space one by one."""
    try:
        sizes = read_json(folder / MANIFEST, "staged corpus")["file_bytes"]
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (FzError, KeyError, OSError):
        return False


def _stage_into(draft: Draft, source: Source, files: list[Path] | None) -> None:
    try:
        draft.publish(_write_corpus(draft, source, files))
    except BaseException as error:
        # A fault in the source is mended by changing it, which leaves this draft of no use.
        is_fault_of_source = isinstance(error, FzError) and not isinstance(error, InterruptedReadingError)
        if is_fault_of_source or not draft.has_progress():
            draft.discard()
        raise


def _write_corpus(draft: Draft, source: Source, files: list[Path] | None) -> dict[str, Any]:
    """Write the text and its splits into the draft, and return their manifest."""
    name, saved = _label(source), _intact_progress(draft)
    ledger = Ledger(**saved["ledger"] | {"is_muted": True}) if saved else Ledger(source.skip_broken)
    max_chars = source.max_chars
    if files is None and max_chars is None and source.max_documents is None:
        max_chars = DEFAULT_HUB_MAX_CHARS
    with (
        open_source(source, files, ledger, draft.scratch) as opened,
        StoreWriter(draft.folder, saved and saved["store"]) as writer,
    ):
        if writer.num_chars:
            note(f"Going on with {name} after the {writer.num_chars:,} characters that an earlier job staged")
        if files is None:
            from fz.data.sources.hub import check_cost

            check_cost(hub_dataset(source), opened.files, max_chars, writer.num_chars, draft.folder)
        intake = Intake(opened, writer, draft, max_chars, saved)
        with Progress(f"Staging {name}", source.max_chars, "characters", done=writer.num_chars) as progress:
            intake.take_all(progress)
            if not writer.num_documents:
                reasons = "".join(f"{remark}. " for remark in ledger.remarks())
                raise FzError(f"{source.source} is empty: it holds no text. {reasons}Give a source with text.")
    tally = intake.tally
    has_own_validation = 0 < tally.earlier_documents < writer.num_documents
    own_validation_from = tally.earlier_documents if has_own_validation else None
    splits = write_splits(draft.folder, source.validation_fraction, own_validation_from)
    return {
        "format_version": FORMAT_VERSION,
        "reading_version": READING_VERSION,
        "name": name,
        "source": source.absolute_source(),
        "fingerprint": digest([writer.content_hash.hexdigest(), splits, tally.cut_rows]),
        "is_python": (files is None and hub_dataset(source).is_python)
        or 2 * tally.python_chars > writer.num_chars
        or is_mostly_python(_samples(Store(draft.folder))),
        "num_documents": writer.num_documents,
        "has_own_validation": has_own_validation,
        "is_capped": tally.is_capped,
        "cut_rows": tally.cut_rows,
        "shapes": ledger.shapes,
        "remarks": [*ledger.remarks(), *_cap_remarks(opened, tally)],
        **splits,
    }


def _intact_progress(draft: Draft) -> dict[str, Any] | None:
    saved = draft.saved_progress()
    if saved and not is_intact(draft.folder, saved["store"]):
        note("What an earlier job staged is damaged, so staging starts again")
        return None
    return saved


def _cap_remarks(opened: OpenSource, tally: Tally) -> Iterator[str]:
    num_files = len(opened.files.train)
    if tally.capped_at_file is None or tally.capped_at_file == num_files or opened.rows_are_lines:
        return
    taken = f"The cap took text from only {tally.capped_at_file:,} of {num_files:,} files"
    if opened.context.source.file_seed is None:
        yield f"{taken}, the first ones, which may be one crawl or one project. Set file_seed to draw them at random."
    else:
        yield f"{taken}, drawn by file_seed."


def _samples(store: Store) -> Iterator[str]:
    step = max(len(store.segments) // _LANGUAGE_SAMPLES, 1)
    return map(store.text, range(0, len(store.segments), step))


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
