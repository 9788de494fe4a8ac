"""Choose the evaluation spans of a split: all of it, or under a cap a sample that stands for all of it.

The split's documents, end to end, are divided into equal strata, and each gives one stretch from a seeded
position. A stretch that passes the end of its stratum goes on at the start, so every character is as likely to
be scored as any other. No tokenizer has a say.
"""

import random
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal, Self, TypeVar

from fz.data.mixture import AnyCorpus, Mixture
from fz.data.staged.corpus import Split

SplitName = Literal["validation", "all"]

_FEWEST_STRATA, _USUAL_STRATA, _MOST_STRATA = 4, 128, 1024
_STRETCH_CHARS, _SHORTEST_STRETCH_CHARS = 2_000, 1_000  # each needs up to a window of context, however short it is
_BEFORE_CHARS = 32_768  # more than a window of the longest context holds, so its false start is out of sight
_AFTER_CHARS = 256  # the longest piece of the codec
_LONGEST_SHIFT = 24
_UP_TO_LAST_GAP = re.compile(r".*(?:\n(?=[^\r\n])|\S(?= ))", re.DOTALL)
_BATCH_CHARS = 50_000


@dataclass(frozen=True)
class EvaluationSpan:
    """A stretch of one document, with what surrounds it.

    Attributes:
        number: Its position among the spans of one sample.
        source: The name of its source, in a mixture.
        document: The index of its document in that source.
        cluster: Shared by the spans that an interval takes as one draw.
        start: Its first character, counted from the start of its document.
        before: The text that leads up to it. It is context, and is not scored.
        after: A little of the text that follows, which may decide its last token. Empty where the document ends.
    """

    text: str
    number: int = 0
    source: str = ""
    document: int = 0
    cluster: int = 0
    start: int = 0
    before: str = ""
    after: str = ""

    def piece(self, start: int, stop: int) -> Self:
        """Return the span of some of its characters."""
        before, after = (self.before + self.text[:start])[-_BEFORE_CHARS:], self.text[stop : stop + _AFTER_CHARS]
        after = (after + self.after)[:_AFTER_CHARS]
        return replace(self, text=self.text[start:stop], start=self.start + start, before=before, after=after)

    def text_since(self, earlier: "EvaluationSpan") -> str | None:
        """Return the text between an earlier span of the same document and this one, if `before` holds it."""
        gap = self.start - earlier.start - len(earlier.text)
        is_same = (self.source, self.document) == (earlier.source, earlier.document) and earlier.after
        return self.before[len(self.before) - gap :] if is_same and 0 <= gap < len(self.before) else None


class SpanText(str):
    """A span in a validation batch, which is a list of strings. `score_documents` finds its context in `span`."""

    span: EvaluationSpan

    @classmethod
    def of(cls, span: EvaluationSpan) -> Self:
        text = cls(span.text)
        text.span = span
        return text


def scored_spans(corpus: AnyCorpus, max_chars: int | None, split: SplitName = "validation") -> Iterator[EvaluationSpan]:
    """Yield the spans of a corpus's split, each whole."""
    if isinstance(corpus, Mixture):
        return _mixed_spans(corpus, max_chars, split)
    return sample_spans(corpus.whole if split == "all" else corpus.validation, max_chars)


def _mixed_spans(mixture: Mixture, max_chars: int | None, split: SplitName) -> Iterator[EvaluationSpan]:
    """Yield each source's share of the spans, with its name, and with numbers and clusters that no other has."""
    side, numbers = mixture.whole if split == "all" else mixture.validation, count()
    for index, quota in enumerate(side.quotas(max_chars)):
        for span in sample_spans(side.splits[index], quota):
            cluster = span.cluster * len(side.splits) + index
            yield replace(span, number=next(numbers), source=mixture.names[index], cluster=cluster)


def sample_spans(split: Split, max_chars: int | None, *, seed: int = 0) -> Iterator[EvaluationSpan]:
    """Yield spans that together hold at most `max_chars`. If the split fits, they are its documents."""
    if not split.num_chars:
        return
    is_one_document = split.locate_part(0)[0] == split.locate_part(len(split.parts) - 1)[0]
    for number, (part, start, stop) in enumerate(_spans(split, max_chars, seed)):
        document, part_start = split.locate_part(part)
        group = split.group_of(document)
        yield EvaluationSpan(
            split.read_part(part, start, stop),
            number=number,
            document=document,
            cluster=group if group is not None else number if is_one_document else document,
            start=part_start + start,
            before=split.read_part(part, max(start - _BEFORE_CHARS, 0), start),
            after=split.read_part(part, stop, stop + _AFTER_CHARS),
        )


def _spans(split: Split, max_chars: int | None, seed: int) -> Iterator[tuple[int, int, int]]:
    """Yield each span as a part of the split, with its first character there and the one after its last."""
    if max_chars is None or max_chars >= split.num_chars:
        yield from ((part, 0, split.part_chars(part)) for part in split.order())
        return
    fewest = max(min(max_chars // _SHORTEST_STRETCH_CHARS, _USUAL_STRATA), _FEWEST_STRATA)
    num_strata = min(max(max_chars // _STRETCH_CHARS, fewest), _MOST_STRATA, max_chars)
    longest_shift = min(max_chars // num_strata // 4, _LONGEST_SHIFT)
    walk, draw, used = _Walk(split, longest_shift), random.Random(seed), 0
    for stratum in range(num_strata):
        low, high = (split.num_chars * edge // num_strata for edge in (stratum, stratum + 1))
        # What is left of the cap so far, less what moving two starts to a gap between words can add.
        length = min(max_chars * (stratum + 1) // num_strata - used - 2 * longest_shift, high - low)
        start = low + int(draw.random() * (high - low))
        overhang = max(start + length - high, 0)
        for stretch in ((low, low + overhang), (start, start + length - overhang)):
            for part, first, stop in walk.spans(*stretch):
                used += stop - first
                yield part, first, stop


class _Walk:
    """Goes once through a split's parts, and turns stretches of their joined text into spans of single parts."""

    def __init__(self, split: Split, longest_shift: int) -> None:
        self._split, self._longest_shift, self._parts = split, longest_shift, split.order()
        self._part = self._part_start = self._part_stop = 0

    def spans(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        while start < stop:
            while start >= self._part_stop:
                self._part, self._part_start = next(self._parts), self._part_stop
                self._part_stop += self._split.part_chars(self._part)
            end = min(stop, self._part_stop)
            first, last = self._at_gap(start), self._at_gap(end)
            if first < last:
                yield self._part, first, last
            start = end

    def _at_gap(self, position: int) -> int:
        """Return a position within the part, moved back to a gap between words if one is near."""
        offset = position - self._part_start
        if position == self._part_stop:
            return offset
        earliest = max(offset - self._longest_shift - 1, 0)
        gap = _UP_TO_LAST_GAP.match(self._split.read_part(self._part, earliest, offset + 1))
        return earliest + gap.end() if gap else offset


_Text = TypeVar("_Text", str, EvaluationSpan)


def document_batches(documents: Iterable[_Text], batch_chars: int = _BATCH_CHARS) -> Iterator[list[_Text]]:
    """Yield consecutive documents or spans, in lists of roughly equal length in characters."""
    batch: list[_Text] = []
    num_chars = 0
    for document in documents:
        batch.append(document)
        num_chars += len(document if isinstance(document, str) else document.text)
        if num_chars >= batch_chars:
            yield batch
            batch, num_chars = [], 0
    if batch:
        yield batch
