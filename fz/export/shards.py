"""Write a corpus as token ids for another trainer: flat files as nanoGPT reads them, or Megatron's indexed pair.

Workers encode batches, and one process writes them in order. So the bytes are the same for any number of workers.
"""

import os
import signal
import struct
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict, dataclass
from functools import cache, partial, reduce
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fz.codec.codec import operators_of
from fz.codec.unicode import normalized
from fz.data.staged.corpus import Corpus, Split
from fz.data.staged.segments import shorten
from fz.errors import FzError
from fz.migrate import SHARDS_VERSION, check_version
from fz.runtime.child_process import end_with_parent
from fz.runtime.locks import Lock
from fz.runtime.storage import atomic_writer, digest, read_json, write_json
from fz.runtime.terminal import Progress
from fz.tokenizers.interface import FILE_NAME, TokenizerProtocol
from fz.tokenizers.loading import open_tokenizer

SHARD_TOKENS = 100_000_000  # a flat file ends with the batch that reaches this
BATCH_CHARS = 500_000
_STRETCH_CHARS = 4_000_000  # a longer document is encoded a stretch at a time
_MEASURED_CHARS = 20_000_000
_BATCHES_PER_SAVE = 16
_BLOCK_TOKENS = 1 << 20
_META, _PROGRESS = "meta.json", ".progress.json"
_MEGATRON_MAGIC, _MEGATRON_DTYPES = b"MMIDIDX\0\0", {"uint16": 8, "int32": 4, "int64": 5}

_Stretch = tuple[str, bool, bool]  # text, and whether its document begins and ends there


class _Encoded(NamedTuple):
    ids: np.ndarray
    num_documents: int
    num_chars: int
    num_bytes: int


@dataclass
class _Counts:
    """What is written of one split. `shard_tokens` are those in its last file."""

    num_batches: int = 0
    num_documents: int = 0
    num_tokens: int = 0
    num_chars: int = 0
    num_bytes: int = 0
    sum_of_token_bytes: float = 0
    shard: int = 0
    shard_tokens: int = 0


def write_shards(corpus: Corpus, tokenizer: TokenizerProtocol, folder: Path, kind: str, workers: int) -> dict[str, Any]:
    """Write both splits into `folder`, or go on with that, and return the content of `meta.json`."""
    dtypes = _MEGATRON_DTYPES if kind == "megatron" else ("uint16", "uint32", "int64")
    dtype = next(name for name in dtypes if tokenizer.num_ids - 1 <= np.iinfo(name).max)
    plan = {"format_version": SHARDS_VERSION, "format": kind, "dtype": dtype, "corpus": corpus.fingerprint}
    plan |= {"start token": tokenizer.start_id} if tokenizer.start_id != tokenizer.sep_id else {}
    plan["tokenizer"] = digest(repr(tokenizer.state()))[:16]
    try:
        with Lock(folder / ".lock", f"the folder {folder}"):
            done = _earlier_work(folder, plan, tokenizer)
            if (folder / _META).exists():
                return _verified(folder, done)
            write_json(folder / _PROGRESS, done)
            return _Writer(tokenizer, folder, done, workers).write(corpus)
    except OSError as error:
        raise FzError(f"Cannot write {folder}: {error.strerror}. Free some space, and run again to go on.") from error
    except BrokenProcessPool as error:
        raise FzError("A worker was killed, perhaps for memory. Run again to go on, with fewer --workers.") from error


def _earlier_work(folder: Path, plan: dict[str, Any], tokenizer: TokenizerProtocol) -> dict[str, Any]:
    path = next((folder / name for name in (_META, _PROGRESS) if (folder / name).exists()), None)
    if path is None:
        if any(folder.glob("[!.]*")):
            raise FzError(f"{folder} holds other files. Give --output a new or empty folder.")
        return plan
    stored = read_json(path, "record of the shards")
    check_version(stored, SHARDS_VERSION, str(path))
    changed = [key for key in plan if stored.get(key) != plan[key] and key != "format_version"]
    if "tokenizer" in changed and (folder / "tokenizer" / FILE_NAME).is_file():  # its hash changes with its format
        changed = changed[:-1] if open_tokenizer(str(folder)).state() == tokenizer.state() else changed
    if changed:
        raise FzError(f"The shards in {folder} have another {changed[-1]}. Delete them, or choose another --output.")
    return stored if path.name == _META else stored | plan


def _verified(folder: Path, meta: dict[str, Any]) -> dict[str, Any]:
    """Return `meta`, unless a file is no longer what was written."""
    damaged = [name for name, then in meta.get("crc32", {}).items() if _checksum(folder / name) != then]
    for split in (meta["train"], meta["validation"]):
        paths = [folder / name for name in split["files"]]
        size = sum(path.stat().st_size for path in paths if path.exists())
        damaged += split["files"] * (size != split["num_tokens"] * np.dtype(meta["dtype"]).itemsize)
    if damaged:
        raise FzError(f"The shards in {folder} are damaged, first at {damaged[0]}. Delete the folder, and run again.")
    return meta


def _checksum(path: Path) -> int | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return reduce(lambda value, block: zlib.crc32(block, value), iter(partial(file.read, 1 << 24), b""), 0)


def token_bytes(tokenizer: TokenizerProtocol, corpus: Corpus) -> np.ndarray:
    """Return the UTF-8 bytes of each entry's text. Where an id has several parts, it has the sum of theirs.

    What an operator adds depends on its neighbours. With operators it is therefore each id's mean in the validation
    text, so that the sum is right there, or for an id that is not there, in a sample of the training text.
    """
    lengths = tokenizer.byte_lengths()
    if not operators_of(tokenizer.codec) or len(tokenizer.part_sizes) > 1:
        return lengths.astype(np.uint16, copy=False)
    lengths = lengths.astype(np.float64)
    for split, max_chars in ((corpus.train, BATCH_CHARS), (corpus.validation, _MEASURED_CHARS)):
        counts, sums = np.zeros((2, len(lengths)))
        for document in split.documents(max_chars):
            text = normalized(document, nfc=tokenizer.normalize)
            ids, _, ends = tokenizer.align(text)
            edges = np.flatnonzero(np.frombuffer(text.encode() + b" ", np.uint8) & 0xC0 != 0x80)
            np.add.at(counts, ids, 1)
            np.add.at(sums, ids, np.diff(edges[ends], prepend=0))
        np.divide(sums, counts, out=lengths, where=counts > 0)
    return lengths


class _Writer:
    def __init__(self, tokenizer: TokenizerProtocol, folder: Path, done: dict[str, Any], workers: int) -> None:
        self._tokenizer, self._folder, self._done, self._workers = tokenizer, folder, done, workers
        self._dtype, self._is_flat = np.dtype(done["dtype"]).newbyteorder("<"), done["format"] == "flat"

    def write(self, corpus: Corpus) -> dict[str, Any]:
        tokenizer, folder = self._tokenizer, self._folder
        tokenizer.save(folder / "tokenizer")
        ids = {"sep_id": tokenizer.sep_id, "start_id": tokenizer.start_id, "vocab_size": tokenizer.vocab_size}
        meta = (
            {key: value for key, value in self._done.items() if not isinstance(value, dict)}
            | ids
            | {"num_ids": tokenizer.num_ids, "parts": [part._asdict() for part in tokenizer.layout]}
        )
        with ProcessPoolExecutor(self._workers, initializer=_start_worker, initargs=(tokenizer,)) as pool:
            in_turn = cache(partial(token_bytes, tokenizer, corpus))
            self._lengths = pool.submit(_measure, corpus).result if self._workers > 1 else in_turn
            for name, split in (("train", corpus.train), ("validation", corpus.validation)):
                counts = self._write_split(name, split, pool if self._workers > 1 else None)
                files = [self._path(name, shard).name for shard in range(counts.shard + 1)]
                totals = {key: value for key, value in asdict(counts).items() if "shard" not in key}
                meta[name] = {key: value for key, value in totals.items() if key != "num_batches"} | {"files": files}
                if not self._is_flat:
                    _write_index(self._path(name, 0), self._dtype, tokenizer.sep_id, counts.num_documents)
        with atomic_writer(folder / "token_bytes.npy") as file:
            np.save(file, self._lengths())
        paths = sorted(path for path in folder.rglob("[!.]*") if path.is_file())
        checksums = {path.relative_to(folder).as_posix(): _checksum(path) for path in paths}
        write_json(folder / _META, meta := _verified(folder, meta) | {"crc32": checksums})
        (folder / _PROGRESS).unlink()
        return meta

    def _path(self, name: str, shard: int) -> Path:
        return self._folder / (f"{name}-{shard:05}.bin" if self._is_flat else f"{name}.bin")

    def _write_split(self, name: str, split: Split, pool: ProcessPoolExecutor | None) -> _Counts:
        counts = _Counts(**self._done.get(name, {}))
        path, size = self._path(name, counts.shard), counts.shard_tokens * self._dtype.itemsize
        path.touch()
        if path.stat().st_size < size:
            raise FzError(f"{path} is shorter than it was. Delete {self._folder}, and run again.")
        os.truncate(path, size)
        with Progress(f"Encoding {name}", split.num_chars, "characters", done=counts.num_chars) as progress:
            for batch in self._encoded(islice(_batches(split), counts.num_batches, None), pool):
                if self._is_flat and counts.shard_tokens >= SHARD_TOKENS:
                    self._save(name, counts)
                    counts.shard, counts.shard_tokens = counts.shard + 1, 0
                with self._path(name, counts.shard).open("ab" if counts.shard_tokens else "wb") as file:
                    file.write(batch.ids.astype(self._dtype).tobytes())
                counts.num_batches += 1
                counts.num_documents += batch.num_documents
                counts.num_tokens += len(batch.ids)
                counts.shard_tokens += len(batch.ids)
                counts.num_chars += batch.num_chars
                counts.num_bytes += batch.num_bytes
                counts.sum_of_token_bytes += self._lengths()[self._tokenizer.entries(batch.ids)].sum().item()
                if counts.num_batches % _BATCHES_PER_SAVE == 0:
                    self._save(name, counts)
                progress.update(counts.num_chars)
        self._save(name, counts)
        return counts

    def _encoded(self, batches: Iterable[list[_Stretch]], pool: ProcessPoolExecutor | None) -> Iterator[_Encoded]:
        pending: deque[Future[_Encoded]] = deque()
        for batch in batches:
            if pool is None:
                yield _encode(batch, self._tokenizer)
                continue
            pending.append(pool.submit(_encode, batch))
            if len(pending) > 2 * self._workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)

    def _save(self, name: str, counts: _Counts) -> None:
        with self._path(name, counts.shard).open("ab") as file:
            os.fsync(file.fileno())
        self._done[name] = asdict(counts)
        write_json(self._folder / _PROGRESS, self._done)


def _batches(split: Split) -> Iterator[list[_Stretch]]:
    batch: list[_Stretch] = []
    num_chars = 0
    for part in range(len(split.parts)):
        start, end = 0, split.part_chars(part)
        while start < end:
            text = shorten(split.read_part(part, start, start + _STRETCH_CHARS + 1), _STRETCH_CHARS)
            batch.append((text, start == 0, start + len(text) == end))
            start, num_chars = start + len(text), num_chars + len(text)
            if num_chars >= BATCH_CHARS:
                yield batch
                batch, num_chars = [], 0
    if batch:
        yield batch


_workers_tokenizer: list[TokenizerProtocol] = []


def _start_worker(tokenizer: TokenizerProtocol) -> None:
    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent()
    _workers_tokenizer.append(tokenizer)


def _measure(corpus: Corpus) -> np.ndarray:
    return token_bytes(_workers_tokenizer[0], corpus)


def _encode(batch: list[_Stretch], tokenizer: TokenizerProtocol | None = None) -> _Encoded:
    tokenizer, texts = tokenizer or _workers_tokenizer[0], [text for text, _, _ in batch]
    ids: list[int] = []
    for row, (_, is_first, is_last) in zip(tokenizer.encode_batch(texts), batch, strict=True):
        ids += [tokenizer.start_id] * (is_first and tokenizer.start_id != tokenizer.sep_id)
        ids += row
        ids += [tokenizer.sep_id] * is_last
    num_bytes = sum(len(normalized(text, nfc=tokenizer.normalize).encode()) for text in texts)
    return _Encoded(np.array(ids, np.int64), sum(is_last for *_, is_last in batch), sum(map(len, texts)), num_bytes)


def _write_index(data: Path, dtype: np.dtype, sep_id: int, count: int) -> None:
    """Write Megatron's `.idx`, in which each document is one sequence: their lengths, offsets and numbers."""

    def edges() -> Iterator[np.ndarray]:
        last = done = 0
        with data.open("rb") as ids:
            while len(block := np.fromfile(ids, dtype, _BLOCK_TOKENS)):
                yield (found := np.append(last, done + 1 + np.flatnonzero(block == sep_id)))
                last, done = found[-1], done + len(block)

    with atomic_writer(data.with_suffix(".idx")) as file:
        file.write(_MEGATRON_MAGIC + struct.pack("<QBQQ", 1, _MEGATRON_DTYPES[dtype.name], count, count + 1))
        for found in edges():
            if (lengths := np.diff(found)).max(initial=0) >= 1 << 31:
                raise FzError("Megatron's format cannot hold a document of 2³¹ tokens. Cut it with --separator.")
            file.write(lengths.astype("<i4").tobytes())
        file.writelines((found[:-1] * dtype.itemsize).astype("<i8").tobytes() for found in edges())
        for start in range(0, count + 1, _BLOCK_TOKENS):
            file.write(np.arange(start, min(start + _BLOCK_TOKENS, count + 1), dtype="<i8").tobytes())
