"""Read training text once, and keep only what learning needs of it."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fz.codec.codec import Codec
from fz.codec.normalization import normalized
from fz.codec.split import llama_split
from fz.codec.stages.chunks import chunk_edges, slices

MAX_SAMPLE_CHARS = 32_000_000
_PASSAGE_CHARS = 4096
_PASSAGE_OVERHEAD = 64  # in characters: what a passage costs in memory beside its text
_MAX_COPIES = 2


@dataclass(frozen=True)
class TrainingText:
    """How often each match of the split occurs, and passages of running text from which to learn phrases."""

    matches: Counter[str]
    passages: list[str]


def read_training_text(texts: Iterable[str], codec: Codec, *, nfc: bool) -> TrainingText:
    """Go through `texts` once. Their order does not matter, and of `codec` only `join_marks` and `phrases` do."""
    chunks: Counter[bytes] = Counter()
    sample = _Sample()
    for text in [texts] if isinstance(texts, str) else texts:
        text = normalized(text, nfc=nfc)
        data = text.encode()
        for edges in chunk_edges(data):
            chunks.update(slices(data, edges[:-1], edges[1:]))
        if codec.phrases:
            sample.add(text)
    matches: Counter[str] = Counter()
    while chunks:
        chunk, count = chunks.popitem()
        for match in llama_split(chunk.decode(), codec.join_marks):
            matches[match] += count
    return TrainingText(matches, sample.passages())


class _Sample:
    """The passages whose hash is below a limit, which halves whenever they outgrow `MAX_SAMPLE_CHARS`."""

    def __init__(self) -> None:
        self._copies: Counter[str] = Counter()
        self._hash_limit = 1 << 32
        self._num_chars = 0

    def add(self, text: str) -> None:
        for passage in filter(self._is_chosen, _cut_passages(text)):
            if self._copies[passage] < _MAX_COPIES:
                self._copies[passage] += 1
                self._num_chars += len(passage) + _PASSAGE_OVERHEAD
            while self._num_chars > MAX_SAMPLE_CHARS:
                self._hash_limit //= 2
                self._copies = Counter(filter(self._is_chosen, self._copies.elements()))
                self._num_chars = sum(map(len, self._copies.elements())) + _PASSAGE_OVERHEAD * self._copies.total()

    def passages(self) -> list[str]:
        return sorted(self._copies.elements())

    def _is_chosen(self, passage: str) -> bool:
        return zlib.crc32(passage.encode()) < self._hash_limit


def _cut_passages(text: str) -> Iterator[str]:
    """Cut after a line end if there is one, or else before a space."""
    start = 0
    while start < len(text):
        end = start + _PASSAGE_CHARS
        if end < len(text):
            end = text.rfind("\n", start, end) + 1 or max(text.rfind(" ", start + 1, end), 0) or end
        yield text[start:end]
        start = end
