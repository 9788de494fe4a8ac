"""Learn the first stage: BPE within the pieces of the split, over the codec's output."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import groupby

from tokenizers import Tokenizer, models, pre_tokenizers, trainers

from fz.codec.codec import Codec, is_plain_bpe, parts_of, stands_alone
from fz.codec.vocabulary import FIRST_TEXT_ID, Vocabulary, codec_chars

_ALPHABET_SHARE = 4  # characters may take a quarter of the free entries,
_ALPHABET_FLOOR = 128  # or this many if that is more
_MOST_APART = 0.04  # of the pieces; code and English stay below it, and German with its nouns does not
_FEED_UNITS = 4096
_is_ordinary_whitespace = re.compile(r"[ \t]*[\r\n]*").fullmatch


def alphabet_limit(codec: Codec, vocab_size: int) -> int:
    """Return how many single characters get an entry, so that rare ones cannot crowd out the merges."""
    num_required = len(codec_chars(codec))
    free = vocab_size - FIRST_TEXT_ID - num_required
    return num_required + min(free, max(free // _ALPHABET_SHARE, _ALPHABET_FLOOR))


def learn_merges(matches: Counter[str], codec: Codec, vocab_size: int) -> Vocabulary:
    """Return at most `vocab_size` entries; fewer if the text runs out of merges. Equal input, equal result."""
    units, fused = _count_units(matches, codec)
    alphabet = _choose_alphabet(units, codec, vocab_size)
    known = set(alphabet)
    delimiter = next(char for char in map(chr, range(0x110000)) if char not in known)

    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.CharDelimiterSplit(delimiter)
    # The trainer reserves room for the size that it is given, so do not ask for more than can exist.
    size = min(vocab_size - FIRST_TEXT_ID, len(alphabet) + sum(map(len, units)))
    trainer = trainers.BpeTrainer(vocab_size=size, initial_alphabet=list(alphabet), show_progress=False)
    learner.train_from_iterator(_feed(units, known, delimiter), trainer)
    merges = [(left, right) for left, right in json.loads(learner.to_str())["model"]["merges"]]
    if is_plain_bpe(codec):  # with no split, a word must take its space before the indentation does
        merges.sort(key=_joins_blanks)
    return Vocabulary(alphabet, tuple(merges), fused)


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
    for form in _top(forms, len(forms)):
        if len(fused) >= codec.fuse_top and num_apart <= most_apart:
            break
        fused.add(form)
        num_apart -= forms[form]
    return frozenset(fused)


def _joins_blanks(merge: tuple[str, str]) -> bool:
    token = "".join(merge)
    return token[0] in " \t" and token.isspace()


def _top(counts: Counter[str], limit: int) -> list[str]:
    """Return the most frequent keys; ties go by the key, so that the order of the text does not matter."""
    return sorted(counts, key=lambda key: (-counts[key], key))[:limit]


def _choose_alphabet(units: Counter[str], codec: Codec, vocab_size: int) -> str:
    required = codec_chars(codec)
    counts: Counter[str] = Counter()
    for unit, count in units.items():
        for char in unit:
            counts[char] += count
    for char in required:
        del counts[char]
    return "".join(sorted([*required, *_top(counts, alphabet_limit(codec, vocab_size) - len(required))]))


def _feed(units: Counter[str], alphabet: set[str], delimiter: str) -> Iterator[str]:
    """Spell the counts out as text, since `tokenizers` cannot be given counts."""
    for unit, count in units.items():
        if alphabet.issuperset(unit):
            runs = [unit]
        else:  # no merge may span a character that falls back to bytes
            runs = ["".join(run) for known, run in groupby(unit, alphabet.__contains__) if known]
        if word := "".join(run + delimiter for run in runs if len(run) > 1):
            for left in range(count, 0, -_FEED_UNITS):
                yield word * min(left, _FEED_UNITS)
