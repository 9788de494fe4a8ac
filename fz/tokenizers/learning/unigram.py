"""The control `unigram`: the model of Kudo (2018), learned by `tokenizers` within the same pieces as plain BPE."""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import groupby

from tokenizers import Tokenizer, models, pre_tokenizers, trainers

from fz.codec.split import cut
from fz.tokenizers.vocabulary import FIRST_TEXT_ID, Vocabulary

_LONGEST_TOKEN = 32
_FEED_PIECES = 4096
_DECIMALS = 4  # the trainer adds in an order that varies


def learn_unigram(matches: Counter[str], vocab_size: int) -> Vocabulary:
    """Return at most `vocab_size` entries, of which single characters take up to half. Others are spelled in bytes."""
    free = vocab_size - FIRST_TEXT_ID
    chars: Counter[str] = Counter()
    for match, count in matches.items():
        for char in match:
            chars[char] += count
    alphabet = set(sorted(chars, key=lambda char: (-chars[char], char))[: free // 2])
    if not alphabet:
        return Vocabulary("", (), frozenset())
    delimiter = next(char for char in map(chr, range(0x110000)) if char not in alphabet)

    def feed() -> Iterator[str]:
        for match, count in matches.items():
            pieces = cut(match, split_case=False)
            runs = ("".join(run) for piece in pieces for known, run in groupby(piece, alphabet.__contains__) if known)
            word = "".join(run + delimiter for run in runs)
            yield from (word * min(left, _FEED_PIECES) for left in range(count, 0, -_FEED_PIECES))

    learner = Tokenizer(models.Unigram())
    learner.pre_tokenizer = pre_tokenizers.CharDelimiterSplit(delimiter)
    trainer = trainers.UnigramTrainer(vocab_size=free, max_piece_length=_LONGEST_TOKEN, show_progress=False)
    learner.train_from_iterator(feed(), trainer)
    scores = [(token, round(score, _DECIMALS)) for token, score in json.loads(learner.to_str())["model"]["vocab"]]
    kept = sorted(scores, key=lambda entry: (len(entry[0]) > 1, -entry[1], entry[0]))[:free]
    return Vocabulary("", (), frozenset(), scores=tuple(kept))
