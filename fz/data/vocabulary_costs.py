"""Measure what a codec does to vocabulary size and sequence length (Table 2 of the paper, and more)."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

from fz.codec.codec import Codec, operators_of
from fz.codec.instructions import RESERVED_CLASS
from fz.codec.unicode import normalized, without_accents
from fz.data.staged.corpus import Corpus
from fz.data.tokenizer_cache import read_training_split
from fz.errors import FzError
from fz.runtime.terminal import Progress, note
from fz.tokenizers.bpe import Tokenizer, bytes_remark, dropped_flags
from fz.tokenizers.learning import TrainingText, learn_vocabulary, way_of_reading
from fz.tokenizers.merges import alphabet_limit
from fz.tokenizers.vocabulary import FIRST_TEXT_ID, Vocabulary

EXHAUSTION_BUDGET = 4_096_000
MAX_DOCUMENTS = 100_000
RARE_USES = 10
_CURVE_SIZES = [1000 << shift for shift in range(12)]
_ONLY_OPERATORS = re.compile(f"[{RESERVED_CLASS}]+").fullmatch

Documents = Callable[[], Iterable[str]]  # reads a split afresh


@dataclass(frozen=True, kw_only=True)
class VocabularyRow:
    """One codec's figures. Lengths are on held-out text, and changes are from `baseline`, in percent.

    All but those of exhaustion are at `vocab_size`. A codec with phrases or prefixes has none of those, as it
    would run out only once whole lines were tokens. Entries are unused, or rare, in the training text. `dropped_flags`
    are those that `choose_operators` turned off. `curve` maps sizes to characters per token.
    """

    exhaustion_vocab: int | None
    exhaustion_chars_per_token: float | None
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
    curve: dict[int, float]
    exhaustion_vocab_change_pct: float | None = None
    exhaustion_chars_per_token_change_pct: float | None = None
    chars_per_token_change_pct: float | None = None
    bytes_per_token_change_pct: float | None = None
    upper_bytes_per_token_change_pct: float | None = None
    unaccented_bytes_per_token_change_pct: float | None = None


@dataclass
class _Usage:
    """The ids that some text took, and its length in NFC."""

    counts: Counter[int]
    num_chars: int = 0
    num_bytes: int = 0

    @property
    def chars_per_token(self) -> float:
        return self.num_chars / max(self.counts.total(), 1)

    @property
    def bytes_per_token(self) -> float:
        return self.num_bytes / max(self.counts.total(), 1)


def measure_vocabularies(
    corpus: Corpus, codecs: Mapping[str, Codec], vocab_size: int, *, curve: bool = False
) -> dict[str, VocabularyRow]:
    """Learn from the training split and measure on the validation split. `baseline` is always measured."""
    if not len(corpus.train) or not len(corpus.validation):
        raise FzError(f"{corpus.name} is too small to hold any text out. Add more distinct documents.")
    codecs = {"baseline": Codec.preset("baseline"), **codecs}
    readers = {way_of_reading(codec): codec for codec in codecs.values()}
    texts = {
        way: read_training_split(corpus.train, codec, corpus.train.num_chars, normalize=True)
        for way, codec in readers.items()
    }
    rows = {}
    with Progress("Learning vocabularies", len(codecs), "codecs") as progress:
        for name, codec in codecs.items():
            text, splits = texts[way_of_reading(codec)], (corpus.train.documents, corpus.validation.documents)
            rows[name] = measure_vocabulary(text, *splits, codec, vocab_size, curve=curve)
            progress.advance()
    return {name: _with_changes(row, rows["baseline"]) for name, row in rows.items()}


def measure_vocabulary(
    text: TrainingText, training: Documents, held_out: Documents, codec: Codec, vocab_size: int, *, curve: bool = False
) -> VocabularyRow:
    """Return one codec's figures. `text` is what was read of `training`."""
    whole = None if codec.phrases or codec.prefixes else learn_vocabulary(text, codec, EXHAUSTION_BUDGET)

    def at_size(size: int) -> Tokenizer:
        # BPE is greedy, so a smaller vocabulary is the start of a larger one that has the same alphabet.
        if whole and not codec.choose_operators and len(whole.alphabet) <= alphabet_limit(codec, size):
            return Tokenizer(codec, _truncated(whole, size))
        return Tokenizer(codec, learn_vocabulary(text, codec, size))

    points = _curve(at_size, held_out) if curve else {}
    exhaustion_vocab = exhaustion_length = None
    if whole:
        exhausted = Tokenizer(codec, whole)
        exhaustion_vocab, exhaustion_length = exhausted.vocab_size, _usage(exhausted, held_out()).chars_per_token
        points |= {exhaustion_vocab: exhaustion_length} if curve else {}

    sized = at_size(vocab_size)
    usage, names = _usage(sized, held_out()), sized.spellings()
    counts = _entry_counts(sized, usage)
    num_operators = sum(count for entry, count in counts.items() if _ONLY_OPERATORS(names[entry]))
    num_bytes = sum(count for entry, count in counts.items() if entry < FIRST_TEXT_ID)
    if not codec.wide_alphabet and (remark := bytes_remark(num_bytes / usage.counts.total())):
        note(f"Warning: with {codec.name}, {remark}")
    training_counts = _entry_counts(sized, _usage(sized, training()))
    uses = [training_counts[token] for token in range(FIRST_TEXT_ID, sized.vocab_size)]
    return VocabularyRow(
        exhaustion_vocab=exhaustion_vocab,
        exhaustion_chars_per_token=exhaustion_length,
        vocab_size=sized.vocab_size,
        chars_per_token=usage.chars_per_token,
        bytes_per_token=usage.bytes_per_token,
        upper_bytes_per_token=_usage(sized, map(str.upper, held_out())).bytes_per_token,
        unaccented_bytes_per_token=_usage(sized, map(without_accents, held_out())).bytes_per_token,
        operator_tokens_pct=100 * num_operators / usage.counts.total() if operators_of(codec) else 0.0,
        variant_entries_pct=100 * count_variants(names[FIRST_TEXT_ID:], codec) / sized.vocab_size,
        rare_entries=sum(0 < count < RARE_USES for count in uses),
        unused_entries=uses.count(0),
        dropped_flags=dropped_flags(sized),
        curve=points,
    )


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


def _truncated(vocabulary: Vocabulary, vocab_size: int) -> Vocabulary:
    tokens = set(vocabulary.alphabet)
    for count, (left, right) in enumerate(vocabulary.merges):
        if FIRST_TEXT_ID + len(tokens) >= vocab_size:
            return replace(vocabulary, merges=vocabulary.merges[:count])
        tokens.add(left + right)
    return vocabulary


def _curve(at_size: Callable[[int], Tokenizer], held_out: Documents) -> dict[int, float]:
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
        if figure != name and (value := getattr(row, figure)):
            changes[name] = 100 * (value / getattr(baseline, figure) - 1)
    return replace(row, **changes)


def _entry_counts(tokenizer: Tokenizer, usage: _Usage) -> Counter[int]:
    counts: Counter[int] = Counter()
    for token, count in usage.counts.items():
        counts.update(dict.fromkeys(tokenizer.entries(token), count))
    return counts


def _usage(tokenizer: Tokenizer, documents: Iterable[str]) -> _Usage:
    usage = _Usage(Counter())
    for document in documents:
        text = normalized(document, nfc=True)
        usage.counts.update(tokenizer.encode(text))
        usage.num_chars += len(text)
        usage.num_bytes += len(text.encode())
    return usage
