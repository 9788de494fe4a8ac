"""Stage a sample of a run's source, and tell from it how much room all of it needs."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fz.data.datamodule import TextDataModule
from fz.data.mixture import corpora_of
from fz.data.settings import DataSettings
from fz.data.sources.listing import list_files
from fz.data.sources.mixture_entries import checked_entries
from fz.data.sources.named import DEFAULT_HUB_MAX_CHARS, PYTHON_STDLIB
from fz.data.sources.source import Source
from fz.data.staged.corpus import Corpus
from fz.data.staged.staging import is_staged
from fz.terminal import note

SAMPLE_CHARS = 2_000_000
_FILL_ANY_CAP = ("fineweb-edu", "github-code-python")


class TextSample(NamedTuple):
    """The settings that read a sample, and the room that the whole source still needs in the cache.

    `cache_bytes` is only a limit where the size of the source is not known.
    """

    settings: DataSettings
    num_chars: int
    is_whole: bool
    cache_bytes: float
    is_size_known: bool


def stage_sample(data: DataSettings, scratch: Path) -> TextSample:
    """Stage a sample in `scratch`. This refuses what a run would: a source that is missing, unreadable or too small."""
    wanted = max(SAMPLE_CHARS, 2 * data.global_batch_size * data.context_length)
    sources = [source for source, _ in data.sources()]
    caps = [_sample_settings(source, wanted) for source in sources]
    if any(caps):
        note(f"Reading a sample. A cap of {wanted:,} characters and a file_seed apply to this check only.")
    settings = replace(data, cache_dir=str(scratch))
    if isinstance(data.source, str):
        settings = replace(settings, **caps[0])
    else:
        entries = zip(checked_entries(data.source), caps, strict=True)
        settings = replace(settings, source=[entry | own for entry, own in entries])
    corpora = corpora_of(TextDataModule(**vars(settings)).corpus)
    are_whole = [
        not corpus.is_capped or corpus.num_documents == source.max_documents or not own
        for source, corpus, own in zip(sources, corpora, caps, strict=True)
    ]
    sizes, are_known = zip(*map(_room_needed, sources, corpora, are_whole), strict=True)
    num_chars = sum(corpus.whole.num_chars for corpus in corpora)
    return TextSample(settings, num_chars, all(are_whole), sum(sizes), all(are_known))


def _sample_settings(source: Source, num_chars: int) -> dict[str, Any]:
    """Return what cuts a source to a sample. The files are drawn at random, unless a tar archive fixes their order."""
    if (source.max_chars or math.inf) <= num_chars:
        return {}
    is_one_file = source.is_local() and len(list_files(source)) == 1
    return {"max_chars": num_chars} | ({} if is_one_file else {"file_seed": 1})


def _room_needed(source: Source, sample: Corpus, is_whole: bool) -> tuple[float, bool]:
    """Return the bytes that staging the source will add to the cache, and whether that is more than a limit."""
    if is_staged(source):
        return 0, True
    sample_bytes = sum(path.stat().st_size for path in sample.folder.iterdir())
    if is_whole:
        return sample_bytes, True
    bytes_per_char, limits = sample_bytes / sample.whole.num_chars, []
    if source.max_chars:
        limits.append(source.max_chars * bytes_per_char)
    if source.max_documents:
        limits.append(source.max_documents * sample_bytes / sample.num_documents)
    is_on_disk = source.is_local() or source.source == PYTHON_STDLIB
    if is_on_disk:
        limits.append(sum(map(_text_bytes, list_files(source))))
    return min(limits, default=DEFAULT_HUB_MAX_CHARS * bytes_per_char), is_on_disk or source.source in _FILL_ANY_CAP


def _text_bytes(path: Path) -> float:
    """Text is commonly packed to about a third."""
    is_packed = path.suffix.lower() in (".gz", ".tgz", ".zst", ".zstd", ".xz", ".bz2", ".zip", ".parquet")
    return path.stat().st_size * (3 if is_packed else 1)
