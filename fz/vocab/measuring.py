"""Measure what a codec does to vocabulary size and sequence length (Table 2 of the paper)."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from fz.codec import Codec, Tokenizer
from fz.codec.codec import operators_of
from fz.codec.instructions import ESCAPE, RESERVED_CLASS, Scope
from fz.codec.tokenizer import token_names
from fz.codec.vocabulary import FIRST_TEXT_ID, Vocabulary, alphabet_limit, count_matches, learn_vocabulary
from fz.data.staged.corpus import Corpus
from fz.data.tokenizer_cache import count_training_matches
from fz.errors import FzError
from fz.terminal import Progress

EXHAUSTION_BUDGET = 4_096_000
MAX_DOCUMENTS = 100_000
_CURVE_SIZES = [1000 << shift for shift in range(12)]
_ONLY_OPERATORS = re.compile(f"[{RESERVED_CLASS}]+").fullmatch


@dataclass(frozen=True)
class VocabularyRow:
    """One codec's figures. Lengths are on held-out text, and changes are from `baseline`, in percent.

    The two shares, like `chars_per_token`, are at `vocab_size`. `curve` maps sizes to characters per token.
    """

    exhaustion_vocab: int
    exhaustion_chars_per_token: float
    vocab_size: int
    chars_per_token: float
    operator_tokens_pct: float
    variant_entries_pct: float
    curve: dict[int, float]
    exhaustion_vocab_change_pct: float = 0.0
    exhaustion_chars_per_token_change_pct: float = 0.0
    chars_per_token_change_pct: float = 0.0


def measure_vocabularies(
    corpus: Corpus, codecs: Mapping[str, Codec], vocab_size: int, *, curve: bool = False
) -> dict[str, VocabularyRow]:
    """Learn from the training split and measure on the validation split. `baseline` is always measured."""
    if not len(corpus.train) or not len(corpus.validation):
        raise FzError(f"{corpus.name} is too small to hold any text out. Add more distinct documents.")
    training = count_training_matches(corpus.train, corpus.train.num_chars, normalize=True)
    held_out = count_matches(corpus.validation.documents(), nfc=True)
    rows = {}
    codecs = {"baseline": Codec.preset("baseline"), **codecs}
    with Progress("Learning vocabularies", len(codecs), "codecs") as progress:
        for name, codec in codecs.items():
            rows[name] = measure_vocabulary(training, held_out, codec, vocab_size, curve=curve)
            progress.advance()
    compared = ("exhaustion_vocab", "exhaustion_chars_per_token", "chars_per_token")
    baseline = vars(rows["baseline"])
    return {
        name: replace(row, **{f"{key}_change_pct": 100 * (vars(row)[key] / baseline[key] - 1) for key in compared})
        for name, row in rows.items()
    }


def measure_vocabulary(
    training: Counter[str], held_out: Counter[str], codec: Codec, vocab_size: int, *, curve: bool = False
) -> VocabularyRow:
    """Return one codec's figures, from counts of the split's matches."""
    whole = learn_vocabulary(training, codec, EXHAUSTION_BUDGET)
    num_chars = sum(len(match) * count for match, count in held_out.items())

    def at_size(size: int) -> Tokenizer:
        # BPE is greedy, so a smaller vocabulary is the start of a larger one that has the same alphabet.
        same_alphabet = len(whole.alphabet) <= alphabet_limit(codec, size)
        return Tokenizer(codec, _truncated(whole, size) if same_alphabet else learn_vocabulary(training, codec, size))

    exhausted, sized = Tokenizer(codec, whole), at_size(vocab_size)
    exhausted_length = num_chars / _token_counts(exhausted, held_out).total()
    tokens, names = _token_counts(sized, held_out), token_names(sized)
    num_operators = sum(count for token, count in tokens.items() if _ONLY_OPERATORS(names[token]))
    sizes = [size for size in _CURVE_SIZES if size < exhausted.vocab_size] if curve else []
    points = {size: num_chars / _token_counts(at_size(size), held_out).total() for size in sizes}
    return VocabularyRow(
        exhaustion_vocab=exhausted.vocab_size,
        exhaustion_chars_per_token=exhausted_length,
        vocab_size=sized.vocab_size,
        chars_per_token=num_chars / tokens.total(),
        operator_tokens_pct=100 * num_operators / tokens.total() if operators_of(codec) else 0.0,
        variant_entries_pct=100 * count_variants(names[FIRST_TEXT_ID:], codec) / sized.vocab_size,
        curve=points | {exhausted.vocab_size: exhausted_length} if curve else {},
    )


def count_variants(tokens: Iterable[str], codec: Codec) -> int:
    """Return how many entries would be spared if those that differ only in case or accents were one."""
    spelling = "".join(op.char for op in operators_of(codec) if op.scope is not Scope.SPAN and op is not ESCAPE)
    instruction = re.compile(f"[{spelling}][\ue000-\ue0ff]*" if spelling else "(?!)")
    forms: Counter[str] = Counter()
    for token in tokens:
        letters = unicodedata.normalize("NFD", instruction.sub("", token).lower())
        if any(map(str.isalpha, letters)):
            # Only the accents of alphabets: the vowel signs of other scripts are letters in their own right.
            forms[re.sub("[\u0300-\u036f]", "", letters)] += 1
    return forms.total() - len(forms)


def _truncated(vocabulary: Vocabulary, vocab_size: int) -> Vocabulary:
    tokens = set(vocabulary.alphabet)
    for count, (left, right) in enumerate(vocabulary.merges):
        if FIRST_TEXT_ID + len(tokens) >= vocab_size:
            return replace(vocabulary, merges=vocabulary.merges[:count])
        tokens.add(left + right)
    return vocabulary


def _token_counts(tokenizer: Tokenizer, matches: Counter[str]) -> Counter[int]:
    tokens: Counter[int] = Counter()
    for match, count in matches.items():
        for token in tokenizer.encode(match):
            tokens[token] += count
    return tokens
