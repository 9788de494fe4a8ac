"""Learn the vocabulary of `compound`: its bases and endings, and then its prefixes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

from fz.codec.codec import Codec
from fz.tokenizers.bases import Bases, cut_pieces, is_word, lowered
from fz.tokenizers.learning.endings import learn_bases
from fz.tokenizers.learning.merges import MergeLearner, most_frequent
from fz.tokenizers.prefixes import MAX_IDS, MOST_GAP_UNITS, Gaps, Speller
from fz.tokenizers.vocabulary import CASES, FIRST_TEXT_ID, Vocabulary

_MOST_PREFIX_CHARS = 96
_ROUNDS = 3
_MOST_LEARNED_GAPS = 50_000


def learn_compound(
    matches: Counter[str], passages: Sequence[str], codec: Codec, vocab_size: int, learner: MergeLearner
) -> Vocabulary:
    """Return bases from the counts of the split's matches, and prefixes from `passages`."""
    free = vocab_size - FIRST_TEXT_ID - len(CASES) - 1
    num_prefixes = min(round(codec.prefixes * vocab_size), int(0.9 * free), MAX_IDS // (len(CASES) + 1) // vocab_size)
    pieces: Counter[str] = Counter()
    for match, count in matches.items():
        for piece in cut_pieces(match):
            pieces[lowered(piece)] += count
    vocabulary = learn_bases(pieces, codec, vocab_size, free - num_prefixes, learner)
    bases = Bases(vocabulary)
    words = Counter({name: pieces[name] for name in bases.names[FIRST_TEXT_ID:] if is_word(name)})
    common = tuple(most_frequent(+words, codec.prefix_words))
    gaps = Gaps(bases, common)
    counts = _count_gaps(gaps.split(bases.encode(passage))[0][:-1] for passage in passages)
    return replace(vocabulary, prefixes=_learn_prefixes(gaps, counts, num_prefixes), common=common)


def _count_gaps(found: Iterable[list[str]]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for some in found:
        counts.update(some)
    usable = Counter({gap: count for gap, count in counts.items() if 0 < len(gap) <= MOST_GAP_UNITS})
    return Counter({gap: usable[gap] for gap in most_frequent(usable, _MOST_LEARNED_GAPS)})


def _learn_prefixes(gaps: Gaps, counts: Counter[str], size: int) -> tuple[str, ...]:
    """Start from the commonest gaps. In each round a prefix competes with those that would join two positions."""
    prefixes = [text for text in map(gaps.text_of, most_frequent(counts, size)) if len(text) <= _MOST_PREFIX_CHARS]
    for _ in range(_ROUNDS):
        speller = Speller(gaps, prefixes)
        savings: Counter[str] = Counter()
        for gap, count in counts.items():
            positions = speller.spell(gap, is_last=False)
            joined = [left + gaps.text_of(code) + right for (left, code), (right, _) in pairwise(positions)]
            for prefix in [*(prefix for prefix, _ in positions), *joined]:
                savings[prefix] += count * (0 < len(prefix) <= _MOST_PREFIX_CHARS)
        prefixes = most_frequent(+savings, size)
    return tuple(prefixes)
