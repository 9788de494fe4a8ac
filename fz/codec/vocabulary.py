"""Learn a BPE vocabulary over the codec's output, and lay out its ids."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

from tokenizers import Tokenizer, models, pre_tokenizers, trainers

from fz.codec.chunks import chunk_blocks
from fz.codec.codec import Codec, operators_of, parts_of, stands_alone
from fz.codec.instructions import PARAMETER_CHARS
from fz.codec.normalization import normalized
from fz.codec.split import llama_split
from fz.errors import FzError

# Ids run: [PAD], [SEP], the 256 bytes, the alphabet, the merges. Only the last two groups are ever looked
# up by their text, so a document that spells `[SEP]` or `<0x41>` cannot reach those ids.
PAD_ID, SEP_ID, FIRST_BYTE_ID = 0, 1, 2
RESERVED_NAMES = ("[PAD]", "[SEP]", *(f"<0x{byte:02X}>" for byte in range(256)))
FIRST_TEXT_ID = len(RESERVED_NAMES)

_ALPHABET_SHARE = 4  # characters may take a quarter of the free entries,
_ALPHABET_FLOOR = 128  # or this many if that is more
_FEED_UNITS = 4096


@dataclass(frozen=True)
class Vocabulary:
    """What training learns: the alphabet, the merges in order, and the forms that stay fused."""

    alphabet: str
    merges: tuple[tuple[str, str], ...]
    fused: frozenset[str]

    def tokens(self) -> list[str]:
        """Return the text of each id from `FIRST_TEXT_ID` on."""
        return list(dict.fromkeys([*self.alphabet, *(left + right for left, right in self.merges)]))


def count_matches(texts: Iterable[str], *, nfc: bool) -> Counter[str]:
    """Count the matches of the split, which is all that learning needs from the text, for any codec."""
    chunks: Counter[bytes] = Counter()
    for text in [texts] if isinstance(texts, str) else texts:
        for block in chunk_blocks(normalized(text, nfc=nfc)):
            chunks.update(block)
    counts: Counter[str] = Counter()
    while chunks:
        chunk, count = chunks.popitem()
        for match in llama_split(chunk.decode()):
            counts[match] += count
    return counts


def check_vocab_size(codec: Codec, vocab_size: int) -> None:
    """Refuse a size that has no room for the entries that are always there."""
    smallest = FIRST_TEXT_ID + len(_codec_chars(codec))
    if vocab_size < smallest:
        raise FzError(
            f"vocab_size {vocab_size} is too small: the bytes, special tokens, operators and parameters "
            f"of this codec take {smallest} entries. Choose a larger one."
        )


def alphabet_limit(codec: Codec, vocab_size: int) -> int:
    """Return how many single characters get an entry, so that rare ones cannot crowd out the merges."""
    num_required = len(_codec_chars(codec))
    free = vocab_size - FIRST_TEXT_ID - num_required
    return num_required + min(free, max(free // _ALPHABET_SHARE, _ALPHABET_FLOOR))


def learn_vocabulary(matches: Counter[str], codec: Codec, vocab_size: int) -> Vocabulary:
    """Return at most `vocab_size` entries; fewer if the text runs out of merges. Equal input, equal result."""
    check_vocab_size(codec, vocab_size)
    if not matches:
        raise FzError("There is no text to learn a tokenizer from. Give at least one non-empty document.")
    fused = _most_frequent_forms(matches, codec)
    units: Counter[str] = Counter()
    for match, count in matches.items():
        for piece, parts in parts_of(codec, match):
            for unit in parts if stands_alone(codec, piece, fused) else ["".join(parts)]:
                units[unit] += count
    alphabet = _choose_alphabet(units, codec, vocab_size)
    known = set(alphabet)
    delimiter = next(char for char in map(chr, range(0x110000)) if char not in known)

    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.CharDelimiterSplit(delimiter)
    # The trainer reserves room for the size that it is given, so do not ask for more than can exist.
    size = min(vocab_size - FIRST_TEXT_ID, len(alphabet) + sum(map(len, units)))
    trainer = trainers.BpeTrainer(vocab_size=size, initial_alphabet=list(alphabet), show_progress=False)
    learner.train_from_iterator(_feed(units, known, delimiter), trainer)
    merges = json.loads(learner.to_str())["model"]["merges"]
    return Vocabulary(alphabet, tuple(map(tuple, merges)), fused)


def _codec_chars(codec: Codec) -> str:
    operators = "".join(operator.char for operator in operators_of(codec))
    return operators and PARAMETER_CHARS + operators


def _top(counts: Counter[str], limit: int) -> list[str]:
    """Return the most frequent keys; ties go by the key, so that the order of the text does not matter."""
    return sorted(counts, key=lambda key: (-counts[key], key))[:limit]


def _most_frequent_forms(matches: Counter[str], codec: Codec) -> frozenset[str]:
    forms: Counter[str] = Counter()
    if codec.fuse_top:
        for match, count in matches.items():
            for piece, parts in parts_of(codec, match):
                if len(parts) > 1:
                    forms[piece] += count
    return frozenset(_top(forms, codec.fuse_top))


def _choose_alphabet(units: Counter[str], codec: Codec, vocab_size: int) -> str:
    required = _codec_chars(codec)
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
