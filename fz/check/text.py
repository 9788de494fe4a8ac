"""Stage a sample of a run's source, and tell from it how much room all of it needs."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fz.data.datamodule import TextDataModule
from fz.data.settings import DataSettings
from fz.data.sources.listing import list_files
from fz.data.sources.named import DEFAULT_HUB_MAX_CHARS, PYTHON_STDLIB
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
    settings = replace(data, cache_dir=str(scratch))
    if data.max_chars is None or data.max_chars > wanted:
        note(f"Reading a sample. A cap of {wanted:,} characters and a file_seed apply to this check only.")
        settings = replace(settings, max_chars=wanted, file_seed=1)
    corpus = TextDataModule(**vars(settings)).corpus
    num_chars = corpus.whole.num_chars
    has_all_documents = corpus.num_documents == data.max_documents
    is_whole = not corpus.is_capped or has_all_documents or settings.max_chars == data.max_chars
    if is_staged(data):
        return TextSample(settings, num_chars, is_whole, 0, is_size_known=True)
    sample_bytes = sum(path.stat().st_size for path in corpus.folder.iterdir())
    if is_whole:
        return TextSample(settings, num_chars, is_whole, sample_bytes, is_size_known=True)

    limits: list[float] = []
    if data.max_chars:
        limits.append(data.max_chars * sample_bytes / num_chars)
    if data.max_documents:
        limits.append(data.max_documents * sample_bytes / corpus.num_documents)
    is_on_disk = data.is_local() or data.source == PYTHON_STDLIB
    if is_on_disk:
        limits.append(sum(map(_text_bytes, list_files(data))))
    cache_bytes = min(limits, default=DEFAULT_HUB_MAX_CHARS * sample_bytes / num_chars)
    return TextSample(settings, num_chars, is_whole, cache_bytes, is_on_disk or data.source in _FILL_ANY_CAP)


def _text_bytes(path: Path) -> float:
    """Text is commonly packed to about a third."""
    is_packed = path.suffix.lower() in (".gz", ".tgz", ".zst", ".zstd", ".xz", ".bz2", ".zip", ".parquet")
    return path.stat().st_size * (3 if is_packed else 1)
