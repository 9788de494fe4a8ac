"""Measure tokenizers without training a model: length, unused entries and cost (Table 2 of the paper, and more)."""

import os
import re
import signal
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, islice, repeat
from typing import Any, NamedTuple

import numpy as np

from fz.codec.codec import Codec, idle_rules, operators_of
from fz.codec.instructions import RESERVED_CLASS
from fz.codec.unicode import normalized, without_accents
from fz.data.staged.corpus import Corpus
from fz.data.tokenizer_cache import read_training_split
from fz.errors import FzError
from fz.models.settings import ModelSettings, estimated_flops
from fz.runtime.child_process import end_with_parent, num_cores
from fz.runtime.terminal import Progress
from fz.tokenizers.bpe import tokenizer_of
from fz.tokenizers.interface import TokenizerProtocol
from fz.tokenizers.learning.merges import MergeLearner, alphabet_limit, first_merges
from fz.tokenizers.learning.vocabulary import TrainingText, learn_vocabulary, way_of_reading
from fz.tokenizers.loading import open_tokenizer
from fz.tokenizers.round_trip import RoundTrip
from fz.tokenizers.vocabulary import FIRST_TEXT_ID

EXHAUSTION_BUDGET = 4_096_000
MAX_DOCUMENTS = 100_000
RARE_USES = 10
CONTEXT_LENGTH = 512  # for the cost of attention
_BATCH_DOCUMENTS = 32
PARALLEL_CHARS = range(2_000_000, 200_000_000)  # less is quick anyway, and with more a worker needs gigabytes
_MOST_WORKERS = 6
_CURVE_SIZES = [1000 << shift for shift in range(12)]
_ONLY_OPERATORS = re.compile(f"[{RESERVED_CLASS}]+").fullmatch

Documents = Callable[[], Iterable[str]]  # reads a split afresh


@dataclass(frozen=True, kw_only=True)
class VocabularyRow:
    """One tokenizer's figures. Lengths are on held-out text, and changes are from `baseline`, in percent.

    All but those of exhaustion are at `vocab_size`. Only BPE within pieces has those: phrases would run out only once
    whole lines were tokens. Entries are unused, or rare, in the training text. `flops_per_byte` is what training costs.
    `dropped_flags` are those that `choose_operators` turned off, and `idle_rules` those that change no held-out
    text. `curve` maps sizes to characters per token.
    """

    exhaustion_vocab: int | None = None
    exhaustion_chars_per_token: float | None = None
    vocab_size: int
    chars_per_token: float
    bytes_per_token: float
    upper_bytes_per_token: float
    unaccented_bytes_per_token: float
    operator_tokens_pct: float
    variant_entries_pct: float
    rare_entries: int
    unused_entries: int
    dropped_flags: tuple[str, ...]
    num_endings: int
    idle_rules: list[str]
    lossless: bool
    flops_per_byte: float
    curve: dict[int, float] = field(default_factory=dict)
    exhaustion_vocab_change_pct: float | None = None
    exhaustion_chars_per_token_change_pct: float | None = None
    chars_per_token_change_pct: float | None = None
    bytes_per_token_change_pct: float | None = None
    upper_bytes_per_token_change_pct: float | None = None
    unaccented_bytes_per_token_change_pct: float | None = None


@dataclass
class _Usage:
    """How often some text took each entry of the vocabulary, and its length in NFC."""

    counts: Counter[int]
    num_tokens: int = 0
    num_chars: int = 0
    num_bytes: int = 0

    @property
    def chars_per_token(self) -> float:
        return self.num_chars / max(self.num_tokens, 1)

    @property
    def bytes_per_token(self) -> float:
        return self.num_bytes / max(self.num_tokens, 1)


class Candidate(NamedTuple):
    """A codec at one size, or a tokenizer that is fixed. `family` is its name without the size."""

    family: str
    codec: Codec | None = None
    size: int | None = None


class Shortlist:
    """Learns from a corpus's training split and measures on its validation split, always with `baseline`.

    Attributes:
        candidates: By name. With several sizes a codec's name holds its size, as in `dense@4000`.
        rows: The figures so far, by the same names.
    """

    def __init__(
        self, corpus: Corpus, codecs: Mapping[str, Codec], sizes: Sequence[int], others: Sequence[str]
    ) -> None:
        if not corpus.train.num_chars or not corpus.validation.num_chars:
            raise FzError(f"{corpus.name} is too small to hold any text out. Add more distinct documents.")
        self._corpus, self._texts = corpus, dict[object, TrainingText]()
        self._fixed = {name: open_tokenizer(name, corpus.train.documents(), sizes[-1]) for name in others}
        self.candidates = {
            f"{name}@{size}" if len(sizes) > 1 else name: Candidate(name, codec, size)
            for name, codec in {"baseline": Codec.preset("baseline"), **codecs}.items()
            for size in sizes
        } | {name: Candidate(name) for name in others}
        self.rows: dict[str, VocabularyRow] = {}

    def measure(self, model: ModelSettings) -> None:
        """Fill in all that is quick: each candidate at its own size."""
        for _, codec, _ in self.candidates.values():
            if codec:
                self._text(codec)
        with Progress("Measuring", len(self.candidates), "tokenizers") as progress:
            rows: dict[str, VocabularyRow] = {}
            for some in self._measure_all(model):
                rows |= some
                progress.advance(len(some))
        self.rows = {name: rows[name] for name in self.candidates}
        self._compare()

    def rows_of(self, names: Sequence[str], model: ModelSettings) -> dict[str, VocabularyRow]:
        """Learn some candidates in turn, unless they are fixed, and measure them."""
        rows, learner, corpus = {}, MergeLearner(), self._corpus
        for name in names:
            _, codec, size = self.candidates[name]
            tokenizer = self._learn(codec, size, learner) if codec and size else self._fixed[name]
            rows[name] = measure_tokenizer(tokenizer, corpus.train.documents, corpus.validation.documents, model)
        return rows

    def _measure_all(self, model: ModelSettings) -> Iterator[dict[str, VocabularyRow]]:
        is_parallel = self._corpus.train.num_chars in PARALLEL_CHARS
        workers = min(num_cores(), len(self.candidates), _MOST_WORKERS) if is_parallel else 1
        # The slowest go first, so that no worker is left with one at the end, and of a codec's sizes the largest.
        names = sorted(self.candidates, key=lambda name: _effort(self.candidates[name].codec))[::-1]
        jobs = [list(sizes) for _, sizes in groupby(names, lambda name: self.candidates[name].family)]
        if workers < 2:
            yield from map(self.rows_of, jobs, repeat(model))
            return
        if len(jobs) < 2 * workers:  # a codec's sizes would share their merges, but leave workers idle
            jobs = [[name] for name in names]
        try:
            with ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(self,)) as pool:
                yield from pool.map(_rows_in_worker, jobs, repeat(model))
        except BrokenProcessPool as error:
            raise FzError("A worker was killed, perhaps for memory. Run again with --max_chars.") from error

    def exhaust(self, *, curve: bool) -> None:
        """Learn each codec until its merges run out and, if asked, at each size on the way."""
        codecs = {own.family: own.codec for own in self.candidates.values() if own.codec}
        with Progress("Learning to exhaustion", len(codecs), "codecs") as progress:
            for family, codec in codecs.items():
                found = measure_exhaustion(self._text(codec), self._corpus.validation.documents, codec, curve=curve)
                alike = [name for name, own in self.candidates.items() if own.family == family]
                self.rows |= {name: replace(self.rows[name], **found) for name in alike}
                progress.advance()
        self._compare()

    def cheapest(self, count: int) -> list[Candidate]:
        """Return the lossless candidates that cost least, each at its cheapest size, after `baseline`."""
        best: dict[str, Candidate] = {}
        for name in sorted(self.rows, key=lambda name: self.rows[name].flops_per_byte):
            if self.rows[name].lossless and not self.rows[name].idle_rules:
                best.setdefault(self.candidates[name].family, self.candidates[name])
        return [best.pop("baseline"), *list(best.values())[:count]]

    def _text(self, codec: Codec) -> TrainingText:
        if (way := way_of_reading(codec)) not in self._texts:
            self._texts[way] = read_training_split(self._corpus.train, codec, self._corpus.train.num_chars, True)
        return self._texts[way]

    def _learn(self, codec: Codec, size: int, learner: MergeLearner) -> TokenizerProtocol:
        return tokenizer_of(codec, learn_vocabulary(self._text(codec), codec, size, learner))

    def _compare(self) -> None:
        """Set each against `baseline` at its own size, or at the nearest."""
        plain = {own.size or 0: self.rows[name] for name, own in self.candidates.items() if own.family == "baseline"}
        for name, row in self.rows.items():
            size = self.candidates[name].size or row.vocab_size
            self.rows[name] = _with_changes(row, plain[min(plain, key=lambda other: abs(other - size))])


def _effort(codec: Codec | None) -> tuple[bool, ...]:
    """Rank candidates by how long they take."""
    return (
        codec is None or codec.algorithm == "unigram",
        bool(codec and codec.prefixes),
        bool(codec and codec.phrases),
    )


_workers_shortlist: list[Shortlist] = []


def _start_worker(shortlist: Shortlist) -> None:
    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # so Ctrl-C need not wait for a tokenizer to be learned
    end_with_parent()
    _workers_shortlist.append(shortlist)


def _rows_in_worker(names: Sequence[str], model: ModelSettings) -> dict[str, VocabularyRow]:
    return _workers_shortlist[0].rows_of(names, model)


def measure_tokenizer(
    tokenizer: TokenizerProtocol, training: Documents, held_out: Documents, model: ModelSettings
) -> VocabularyRow:
    """Return the figures of one tokenizer as it is."""
    usage, names, codec, trip = (
        _usage(tokenizer, held_out()),
        tokenizer.spellings(),
        tokenizer.codec,
        RoundTrip(tokenizer),
    )
    for document in held_out():
        trip.add(document)
    counts = usage.counts
    num_operators = sum(count for entry, count in counts.items() if _ONLY_OPERATORS(names[entry]))
    training_counts = _usage(tokenizer, training()).counts
    uses = [training_counts[token] for token in range(FIRST_TEXT_ID * tokenizer.has_codec, tokenizer.vocab_size)]
    flops = estimated_flops(*model.dimensions()[:2], tokenizer.part_sizes, CONTEXT_LENGTH)
    return VocabularyRow(
        vocab_size=tokenizer.vocab_size,
        chars_per_token=usage.chars_per_token,
        bytes_per_token=usage.bytes_per_token,
        upper_bytes_per_token=_usage(tokenizer, map(str.upper, held_out())).bytes_per_token,
        unaccented_bytes_per_token=_usage(tokenizer, map(without_accents, held_out())).bytes_per_token,
        operator_tokens_pct=100 * num_operators / usage.num_tokens if operators_of(codec) else 0.0,
        variant_entries_pct=100 * count_variants(names, codec) / tokenizer.vocab_size,
        rare_entries=sum(0 < count < RARE_USES for count in uses),
        unused_entries=uses.count(0),
        dropped_flags=tokenizer.dropped_flags,
        num_endings=tokenizer.num_endings,
        idle_rules=idle_rules(codec, (normalized(text, nfc=True) for text in held_out())),
        lossless=not trip.num_lost,
        flops_per_byte=flops / usage.bytes_per_token,
    )


def measure_exhaustion(text: TrainingText, held_out: Documents, codec: Codec, *, curve: bool = False) -> dict[str, Any]:
    """Return the fields of a `VocabularyRow` that take long."""
    runs_out = not codec.phrases and not codec.prefixes and codec.algorithm == "bpe"
    whole = learn_vocabulary(text, codec, EXHAUSTION_BUDGET) if runs_out else None

    def at_size(size: int) -> TokenizerProtocol:
        # BPE is greedy, so a smaller vocabulary is the start of a larger one that has the same alphabet.
        if whole and not codec.choose_operators and len(whole.alphabet) <= alphabet_limit(codec, size):
            merges = first_merges(whole.merges, whole.alphabet, size - FIRST_TEXT_ID)
            return tokenizer_of(codec, replace(whole, merges=tuple(merges)))
        return tokenizer_of(codec, learn_vocabulary(text, codec, size))

    points = _curve(at_size, held_out) if curve else {}
    if whole is None:
        return {"curve": points}
    exhausted = tokenizer_of(codec, whole)
    size, length = exhausted.vocab_size, _usage(exhausted, held_out()).chars_per_token
    return {"exhaustion_vocab": size, "exhaustion_chars_per_token": length, "curve": points and points | {size: length}}


def count_variants(tokens: Iterable[str], codec: Codec) -> int:
    """Return how many entries would be spared if those that differ only in case or accents were one."""
    spelling = "".join(op.char for op in operators_of(codec) if op.flag in ("capitalize", "serialize", "word_case"))
    instruction = re.compile(f"[{spelling}][\ue000-\ue0ff]*" if spelling else "(?!)")
    forms: Counter[str] = Counter()
    for token in tokens:
        letters = without_accents(instruction.sub("", token).lower())
        if any(map(str.isalpha, letters)):
            forms[letters] += 1
    return forms.total() - len(forms)


def _curve(at_size: Callable[[int], TokenizerProtocol], held_out: Documents) -> dict[int, float]:
    """Return the characters per token at each size that the text can fill."""
    points = {}
    for size in _CURVE_SIZES:
        tokenizer = at_size(size)
        if tokenizer.vocab_size < size:
            break
        points[size] = _usage(tokenizer, held_out()).chars_per_token
    return points


def _with_changes(row: VocabularyRow, baseline: VocabularyRow) -> VocabularyRow:
    changes = {}
    for name in vars(row):
        figure = name.removesuffix("_change_pct")
        if figure != name and (value := getattr(row, figure)) and getattr(baseline, figure):
            changes[name] = 100 * (value / getattr(baseline, figure) - 1)
    return replace(row, **changes)


def _usage(tokenizer: TokenizerProtocol, documents: Iterable[str]) -> _Usage:
    usage, texts = _Usage(Counter()), (normalized(document, nfc=True) for document in documents)
    while batch := list(islice(texts, _BATCH_DOCUMENTS)):
        ids = np.fromiter(chain.from_iterable(tokenizer.encode_batch(batch)), np.int64)
        counts = np.bincount(tokenizer.entries(ids))
        usage.counts.update(dict(zip(counts.nonzero()[0].tolist(), counts[counts > 0].tolist(), strict=True)))
        usage.num_tokens += len(ids)
        usage.num_chars += sum(map(len, batch))
        usage.num_bytes += sum(len(text.encode()) for text in batch)
    return usage
