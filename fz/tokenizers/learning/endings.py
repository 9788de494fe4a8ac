"""Learn the bases of `compound` and, where many words take more than one base, their endings.

The two are learned together. Plain BPE shows which endings there are. They are cut off all but the commonest words,
and BPE runs again on the stems, so that no entries go to one stem's many forms. The endings are then fitted to those.
"""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import regex

from fz.codec.codec import Codec
from fz.codec.unicode import UNSPACED
from fz.tokenizers.bases import Bases, is_word
from fz.tokenizers.learning.merges import MergeLearner, first_merges, learn_units, most_frequent
from fz.tokenizers.prefixes import MAX_IDS
from fz.tokenizers.vocabulary import CASES, FIRST_TEXT_ID, Vocabulary

# Of the positions, the share that only go on with a word. Below the first figure endings do not pay for their step of
# the head. Above it, they get the second times that share of the vocabulary.
_LEAST_GOING_ON, _ENDINGS_PER_GOING_ON = 0.15, 1 / 3
_WHOLE_WORDS = 0.15  # of the entries: so many of the commonest words keep their ending
_SHORTEST_STEM, _LONGEST_ENDING = 3, 12
_is_unspaced = regex.compile(f"[{UNSPACED}]").search


def learn_bases(pieces: Counter[str], codec: Codec, vocab_size: int, size: int, learner: MergeLearner) -> Vocabulary:
    """Return at most `size` bases and endings together, from the counts of the lower-cased pieces."""
    alphabet, merges = learn_units(pieces, codec, FIRST_TEXT_ID + size, learner)
    plain = Vocabulary(alphabet, tuple(merges), frozenset())
    if codec.endings == 0:
        return plain
    words = _words(pieces, plain)
    share = codec.endings or _share_for_endings(pieces, words, plain, codec.prefix_words)
    count = min(round(share * vocab_size), size - len(alphabet), MAX_IDS // len(CASES) // vocab_size) - 1
    if count < 1:
        return plain
    size -= count + 1  # the empty ending is an entry too
    fewer = replace(plain, merges=tuple(first_merges(merges, alphabet, size)))
    endings = _with_endings(words, _with_endings(words, fewer, count), count).endings
    whole, stems, known = set(most_frequent(words, round(_WHOLE_WORDS * size))), Counter[str](), set(endings)
    for piece, uses in pieces.items():
        cuts = range(_SHORTEST_STEM, len(piece)) if piece in words and piece not in whole else ()
        stems[next((piece[:cut] for cut in cuts if piece[cut:] in known), piece)] += uses
    alphabet, merges = learn_units(stems, codec, FIRST_TEXT_ID + size, MergeLearner())
    joint = Vocabulary(alphabet, tuple(merges), frozenset(), endings=endings)
    joint = _with_endings(_words(pieces, joint), joint, count)
    return joint if joint.endings else plain


def _words(pieces: Counter[str], vocabulary: Vocabulary) -> Counter[str]:
    """Return the pieces that can have an ending. In a script without spaces a piece is a clause, and has none."""
    is_known = frozenset(vocabulary.alphabet).issuperset
    return Counter({own: n for own, n in pieces.items() if is_word(own) and is_known(own) and not _is_unspaced(own)})


def _share_for_endings(pieces: Counter[str], words: Counter[str], plain: Vocabulary, prefix_words: int) -> float:
    """Signs and the commonest words are taken to go into prefixes, and so to need no position."""
    split = Bases(plain).split
    going_on = sum(uses * (len(split(word)) - 1) for word, uses in words.items())
    others = sum(uses * len(own) for own, uses in pieces.items() if own.isalnum() and own not in words)
    first = words.total() - sum(uses for _, uses in words.most_common(prefix_words))
    share = going_on / max(going_on + first + others, 1)
    return _ENDINGS_PER_GOING_ON * share if share >= _LEAST_GOING_ON else 0.0


def _with_endings(words: Counter[str], vocabulary: Vocabulary, count: int) -> Vocabulary:
    """Let the endings compete with those that would join two positions, by the positions that each saves."""
    split, savings = Bases(vocabulary).split, Counter[str]()
    for word, uses in words.items():
        units = split(word)
        joined = (ending + base + later for (_, ending), (base, later) in pairwise(units))
        for ending in (*(ending for _, ending in units), *joined):
            savings[ending] += uses * (0 < len(ending) <= _LONGEST_ENDING)
    return replace(vocabulary, endings=tuple(most_frequent(+savings, count)))
