"""Read training text once, and learn a whole vocabulary from it: operators, then merges, then phrases."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fz.codec.codec import Codec, matches_of
from fz.codec.split import llama_split
from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.tokenizers.chunks import chunk_edges, slices
from fz.tokenizers.first_stage import FirstStage
from fz.tokenizers.learning.merges import MergeLearner, learn_merges, unprofitable_flags
from fz.tokenizers.learning.phrases import learn_phrases
from fz.tokenizers.learning.prefixes import learn_compound
from fz.tokenizers.learning.unigram import learn_unigram
from fz.tokenizers.vocabulary import FIRST_TEXT_ID, SEP_ID, Vocabulary, check_vocab_size, codec_chars, without_flags

MAX_SAMPLE_CHARS = 32_000_000
_PASSAGE_CHARS = 4096
_PASSAGE_OVERHEAD = 64  # in characters: what a passage costs in memory beside its text
_MAX_COPIES = 2


@dataclass(frozen=True)
class TrainingText:
    """How often each match of the split occurs, and passages from which to learn phrases or prefixes."""

    matches: Counter[str]
    passages: list[str]


def learn_vocabulary(
    text: TrainingText, codec: Codec, vocab_size: int, learner: MergeLearner | None = None
) -> Vocabulary:
    """Return at most `vocab_size` entries; fewer if the text runs out of merges. Equal input, equal result.

    Several sizes are learned sooner with one `learner`, the largest first.
    """
    learner = learner or MergeLearner()
    check_vocab_size(codec, vocab_size)
    if not text.matches:
        raise FzError("There is no text to learn a tokenizer from. Give at least one non-empty document.")
    if codec.algorithm != "bpe":
        return (
            learn_unigram(text.matches, vocab_size) if codec.algorithm == "unigram" else Vocabulary("", (), frozenset())
        )
    if codec.prefixes:
        return learn_compound(text.matches, text.passages, codec, vocab_size, learner)
    num_free = vocab_size - FIRST_TEXT_ID - len(codec_chars(codec))
    num_phrases = min(round(codec.phrases * vocab_size), int(0.9 * num_free))  # characters need room too
    first_size = vocab_size - num_phrases

    dropped = unprofitable_flags(text.matches, codec, first_size) if codec.choose_operators else ()
    vocabulary = learn_merges(text.matches, without_flags(codec, dropped), first_size, learner)
    vocabulary = replace(vocabulary, dropped=dropped)
    if not num_phrases:
        return vocabulary
    first_stage = FirstStage(codec, vocabulary)
    separator = np.array([SEP_ID], np.uint32)
    ids = np.concatenate([separator, *(np.append(first_stage.encode(part), separator) for part in text.passages)])
    phrases = learn_phrases(ids, vocabulary.first_stage_names(), num_phrases, codec.phrase_tokens)
    return replace(vocabulary, phrases=phrases)


def read_training_text(texts: Iterable[str], codec: Codec, *, nfc: bool) -> TrainingText:
    """Go through `texts` once. Their order does not matter, and of `codec` only its `way_of_reading` does."""
    chunks: Counter[bytes] = Counter()
    matches: Counter[str] = Counter()
    sample = _Sample()
    for text in [texts] if isinstance(texts, str) else texts:
        text = normalized(text, nfc=nfc)
        if codec.split:
            matches.update(matches_of(codec, text))
        data = b"" if codec.split else text.encode()
        for edges in chunk_edges(data):
            chunks.update(slices(data, edges[:-1], edges[1:]))
        if codec.phrases or codec.prefixes:
            sample.add(text)
    while chunks:
        chunk, count = chunks.popitem()
        for match in llama_split(chunk.decode(), codec.join_marks):
            matches[match] += count
    return TrainingText(matches, sample.passages())


def way_of_reading(codec: Codec) -> tuple[str | None, bool, bool]:
    """Return what is the same for codecs that can share a `TrainingText`."""
    return codec.split, codec.join_marks, bool(codec.phrases or codec.prefixes)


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
