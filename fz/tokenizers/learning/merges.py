"""Learn BPE within the pieces of the split, over the codec's output, and choose the operators that pay."""

import json
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby

import numpy as np
from tokenizers import Tokenizer, models, pre_tokenizers, trainers

from fz.codec.codec import Codec, is_plain_bpe, operators_of, parts_of, stands_alone
from fz.tokenizers.first_stage import FirstStage
from fz.tokenizers.vocabulary import FIRST_TEXT_ID, Vocabulary, codec_chars, without_flags

_ALPHABET_SHARE = 4  # characters may take a quarter of the free entries,
_ALPHABET_FLOOR = 128  # or this many if that is more
_MOST_APART = 0.04  # of the pieces; code and English stay below it, and German with its nouns does not
_FEED_UNITS = 4096
_cut_reserved_names = re.compile(r"(?<=\[SEP)(?=\])|(?<=\[PAD)(?=\])|(?<=<)(?=0x)").split
_is_ordinary_whitespace = re.compile(r"[ \t]*[\r\n]*").fullmatch
_FAMILIES = ("capitalize", "serialize", "repeat")
_TEXT_DIVISOR = 16  # a trial learns from this part of the text,
_SIZE_DIVISOR = 4  # with this part of the entries
_MOST_PIECES, _FEWEST_PIECES = 100_000, 5_000
_LEAST_USE = 0.005  # a family that changes fewer of the pieces than this cannot show that it pays
_LEAST_SAVING = 0.002  # of the tokens; less may be chance


def alphabet_limit(codec: Codec, vocab_size: int) -> int:
    """Return how many single characters get an entry, so that rare ones cannot crowd out the merges."""
    num_required = len(codec_chars(codec))
    free = vocab_size - FIRST_TEXT_ID - num_required
    return num_required + min(free, max(free // _ALPHABET_SHARE, _ALPHABET_FLOOR))


class MergeLearner:
    """Runs BPE, and remembers its last run: BPE is greedy, so that holds the merges of every smaller size."""

    def __init__(self) -> None:
        self._units, self._alphabet, self._size = Counter[str](), "", 0
        self._merges: list[tuple[str, str]] = []

    def learn(self, units: Counter[str], alphabet: str, size: int) -> list[tuple[str, str]]:
        """Return the merges that make `size` tokens with those of the alphabet, or all that there are."""
        if size > self._size or alphabet != self._alphabet or units != self._units:
            self._units, self._alphabet, self._size = units, alphabet, size
            self._merges = _train(units, alphabet, size)
        return first_merges(self._merges, alphabet, size)


def first_merges(merges: Sequence[tuple[str, str]], alphabet: str, size: int) -> list[tuple[str, str]]:
    """Return the merges up to the one with which there are `size` tokens. Two merges may make the same token."""
    tokens = set(alphabet)
    for count, (left, right) in enumerate(merges):
        if len(tokens) >= size:
            return list(merges[:count])
        tokens.add(left + right)
    return list(merges)


def learn_merges(matches: Counter[str], codec: Codec, vocab_size: int, learner: MergeLearner) -> Vocabulary:
    """Return at most `vocab_size` entries; fewer if the text runs out of merges. Equal input, equal result."""
    units, fused = _count_units(matches, codec)
    alphabet, merges = learn_units(units, codec, vocab_size, learner)
    if is_plain_bpe(codec):  # with no split, a word must take its space before the indentation does
        merges.sort(key=_joins_blanks)
    return Vocabulary(alphabet, tuple(merges), fused)


def learn_units(
    units: Counter[str], codec: Codec, vocab_size: int, learner: MergeLearner
) -> tuple[str, list[tuple[str, str]]]:
    """Return the alphabet and the merges for the counts of the units within which BPE may merge."""
    required, free = codec_chars(codec), vocab_size - FIRST_TEXT_ID - len(codec_chars(codec))
    counts: Counter[str] = Counter()
    for unit, count in units.items():
        for char in unit:
            counts[char] += count
    for char in required:
        del counts[char]
    chosen = most_frequent(counts, alphabet_limit(codec, vocab_size) - len(required))
    if codec.wide_alphabet and len(chosen) < len(counts):
        everything = [*required, *counts]
        savings = _savings(units, everything, _train(units, everything, len(everything) + free))
        # A character saves its other bytes. One of a single byte is worth as much as the merges that it may be in.
        savings.update({char: count * max(len(char.encode()) - 1, 1) for char, count in counts.items()})
        best = sorted(savings, key=lambda entry: (-savings[entry], len(entry), entry))[:free]
        chosen = [entry for entry in best if len(entry) == 1]
    alphabet = "".join(sorted([*required, *chosen]))
    return alphabet, learner.learn(units, alphabet, vocab_size - FIRST_TEXT_ID)


def _train(units: Counter[str], alphabet: Collection[str], size: int) -> list[tuple[str, str]]:
    known = set(alphabet)
    delimiter = next(char for char in map(chr, range(0x110000)) if char not in known)
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.CharDelimiterSplit(delimiter)
    # The trainer reserves room for the size that it is given, so do not ask for more than can exist.
    size = min(size, len(alphabet) + sum(map(len, units)))
    trainer = trainers.BpeTrainer(vocab_size=size, initial_alphabet=list(alphabet), show_progress=False)
    learner.train_from_iterator(_feed(units, known, delimiter), trainer)
    return [(left, right) for left, right in json.loads(learner.to_str())["model"]["merges"]]


def _savings(units: Counter[str], alphabet: list[str], merges: list[tuple[str, str]]) -> Counter[str]:
    """Return how many tokens each merged token saves: its own uses, and those within longer ones."""
    names = dict.fromkeys([*alphabet, *map("".join, merges)])
    model = models.BPE({name: index for index, name in enumerate(names)}, merges, cache_capacity=0)
    uses: Counter[str] = Counter()
    for unit, count in units.items():
        for token in model.tokenize(unit):
            uses[token.value] += count
    savings: Counter[str] = Counter()
    for left, right in reversed(merges):
        count = uses.pop(left + right, 0)
        savings[left + right] += count
        uses[left] += count
        uses[right] += count
    return savings


def _count_units(matches: Counter[str], codec: Codec) -> tuple[Counter[str], frozenset[str]]:
    """Return the parts of the stream within which BPE may merge, and the forms that stay fused."""
    units: Counter[str] = Counter()
    forms: Counter[str] = Counter()
    parts_of_form = {}
    for match, count in matches.items():
        if is_plain_bpe(codec) and match.isspace() and not _is_ordinary_whitespace(match):
            continue  # with no split, a token learned here could reach across a line end
        for piece, parts in parts_of(codec, match):
            if len(parts) == 1:
                units[parts[0]] += count
            else:
                forms[piece] += count
                parts_of_form[piece] = parts
    fused = _choose_fused(forms, codec, matches.total())
    for piece, parts in parts_of_form.items():
        for unit in parts if stands_alone(codec, piece, fused) else ["".join(parts)]:
            units[unit] += forms[piece]
    return units, fused


def _choose_fused(forms: Counter[str], codec: Codec, num_pieces: int) -> frozenset[str]:
    """Return the `fuse_top` most frequent forms; with `choose_operators`, more while too many pieces stand apart."""
    if not codec.fuse_top:
        return frozenset()
    most_apart = _MOST_APART * num_pieces if codec.choose_operators else math.inf
    fused: set[str] = set()
    num_apart = forms.total()
    for form in most_frequent(forms, len(forms)):
        if len(fused) >= codec.fuse_top and num_apart <= most_apart:
            break
        fused.add(form)
        num_apart -= forms[form]
    return frozenset(fused)


def _joins_blanks(merge: tuple[str, str]) -> bool:
    token = "".join(merge)
    return token[0] in " \t" and token.isspace()


def most_frequent(counts: Counter[str], limit: int) -> list[str]:
    """Return the most frequent keys; ties go by the key, so that the order of the text does not matter."""
    return sorted(counts, key=lambda key: (-counts[key], key))[:limit]


def _feed(units: Counter[str], alphabet: set[str], delimiter: str) -> Iterator[str]:
    """Spell the counts out as text, since `tokenizers` cannot be given counts."""
    for unit, count in units.items():
        if alphabet.issuperset(unit):
            runs = [unit]
        else:  # no merge may span a character that falls back to bytes
            runs = ["".join(run) for known, run in groupby(unit, alphabet.__contains__) if known]
        if "[" in unit or "<" in unit:  # under a user's split, a token could take the name of a reserved one
            runs = [part for run in runs for part in _cut_reserved_names(run)]
        if word := "".join(run + delimiter for run in runs if len(run) > 1):
            for left in range(count, 0, -_FEED_UNITS):
                yield word * min(left, _FEED_UNITS)


def unprofitable_flags(matches: Counter[str], codec: Codec, vocab_size: int) -> tuple[str, ...]:
    """Return the families of operators that, added alone to `word_case`, save no tokens on a second sample."""
    families = tuple(flag for flag in _FAMILIES if getattr(codec, flag))
    learned, unseen = _draw_two(matches)
    fixed_size = FIRST_TEXT_ID + len(codec_chars(codec))
    trial_size = fixed_size + (vocab_size - fixed_size) // _SIZE_DIVISOR
    scaled = replace(codec, fuse_top=-(-codec.fuse_top // _SIZE_DIVISOR))
    bare = without_flags(scaled, families)
    uses = _count_uses(unseen, codec)

    @cache
    def count_tokens(trial: Codec) -> int:
        stage = FirstStage(trial, learn_merges(learned, trial, trial_size, MergeLearner()))
        return sum(count * stage.count_tokens(match) for match, count in unseen.items())

    def pays(flag: str) -> bool:
        trial = without_flags(scaled, tuple(other for other in families if other != flag))
        is_used = uses[flag] > _LEAST_USE * unseen.total()
        return is_used and count_tokens(trial) < (1 - _LEAST_SAVING) * count_tokens(bare)

    return tuple(flag for flag in families if not pays(flag))


def _count_uses(matches: Counter[str], codec: Codec) -> Counter[str | None]:
    """Return, for each flag, how many pieces take one of its operators."""
    uses: Counter[str | None] = Counter()
    flags = {operator.char: operator.flag for operator in operators_of(codec)}
    for match, count in matches.items():
        for _, parts in parts_of(codec, match):
            for flag in {flags[instruction[0]] for instruction in parts[:-1]}:
                uses[flag] += count
    return uses


def _draw_two(matches: Counter[str]) -> Iterator[Counter[str]]:
    """Yield two random samples of the occurrences. `RandomState` gives the same ones in every version of NumPy."""
    ordered = sorted(matches)
    ends = np.cumsum([matches[match] for match in ordered])
    size = min(max(matches.total() // _TEXT_DIVISOR, _FEWEST_PIECES), _MOST_PIECES)
    for seed in range(2):
        occurrences = np.sort(np.random.RandomState(seed).randint(ends[-1], size=size, dtype=np.int64))
        yield Counter(map(ordered.__getitem__, ends.searchsorted(occurrences, side="right").tolist()))
