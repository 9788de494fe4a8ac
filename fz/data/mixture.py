"""Several staged corpora that stand for one, each with a share of the characters."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

from fz.data.staged.corpus import Corpus, Split

_BETWEEN_PARTS, _BEFORE_SHARE = "+", "*"


@dataclass(frozen=True)
class MixedSplit:
    """One side of each corpus, of which `num_chars` characters are taken by the shares. A short one repeats."""

    splits: Sequence[Split]
    shares: Sequence[float]
    num_chars: int

    def quotas(self, max_chars: int | None = None) -> list[int]:
        """Return the characters that each split gives, under a cap on all together."""
        total = min(max_chars or self.num_chars, self.num_chars)
        return [max(round(share * total), 1) for share in self.shares]

    def documents(self, max_chars: int | None = None) -> Iterator[str]:
        """Yield documents of all splits in turn, so that any prefix is a fair sample."""
        streams = map(_with_progress, self.splits, self.quotas(max_chars))
        return map(itemgetter(1), heapq.merge(*streams, key=itemgetter(0)))


def _with_progress(split: Split, quota: int) -> Iterator[tuple[float, str]]:
    """Yield `quota` characters of documents, each with the share of them that comes before its middle."""
    num_chars = 0
    while split.num_chars and num_chars < quota:
        for whole in split.documents():
            document = whole[: quota - num_chars]
            if not document:
                return
            yield (num_chars + len(document) / 2) / quota, document
            num_chars += len(document)


class Mixture:
    """What a run reads of a `Corpus`, for several of them.

    Attributes:
        names: A distinct label for each corpus.
        train: As many characters as all training splits hold together.
        validation: The most text that has the mixture's shares and repeats nothing, so its score is the mixture's.
        whole: All text of all corpora, once.
    """

    def __init__(self, corpora: Sequence[Corpus], shares: Sequence[float]) -> None:
        self.corpora, self.shares = corpora, shares
        self.names = _distinct([corpus.name for corpus in corpora])
        self.name = "+".join(self.names)[:100]
        parts = (
            f"{corpus.fingerprint}{_BEFORE_SHARE}{share:.9f}" for corpus, share in zip(corpora, shares, strict=True)
        )
        self.fingerprint = _BETWEEN_PARTS.join(parts)
        self.is_python = all(corpus.is_python for corpus in corpora)
        self.is_tuning = all(corpus.is_tuning for corpus in corpora)

        trains, held_out = [corpus.train for corpus in corpora], [corpus.validation for corpus in corpora]
        self.train = MixedSplit(trains, shares, sum(split.num_chars for split in trains))
        most = min(split.num_chars / share for split, share in zip(held_out, shares, strict=True))
        self.validation = MixedSplit(held_out, shares, int(most))
        wholes = [corpus.whole for corpus in corpora]
        total = sum(split.num_chars for split in wholes)
        self.whole = MixedSplit(wholes, [split.num_chars / total for split in wholes], total)

    def documents(self) -> Iterator[str]:
        """Yield every document of every corpus."""
        return self.whole.documents()


AnyCorpus = Corpus | Mixture


def corpora_of(corpus: AnyCorpus) -> Sequence[Corpus]:
    """Return the corpora of a mixture, or else the one."""
    return corpus.corpora if isinstance(corpus, Mixture) else [corpus]


def fingerprints_in(fingerprint: str) -> list[str]:
    """Return the fingerprints of `corpora_of` the corpus that has this one."""
    return [part.partition(_BEFORE_SHARE)[0] for part in fingerprint.split(_BETWEEN_PARTS)]


def _distinct(names: list[str]) -> list[str]:
    """Number the names that repeat. No corpus has a dot in its own."""
    return [f"{name}.{number}" if names.count(name) > 1 else name for number, name in enumerate(names, 1)]
