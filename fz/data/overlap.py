"""Find the text that a training split has too: to leave it out of a run's score, or to say how much it is."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, count, groupby
from typing import Any

import numpy as np
import regex

from fz.codec.unicode import UNSPACED, normalized, words
from fz.data.evaluation_spans import EvaluationSpan, SplitName, document_batches, scored_spans
from fz.data.mixture import AnyCorpus, corpora_of
from fz.data.staged.corpus import Corpus, Split
from fz.errors import FzError
from fz.runtime.storage import digest, read_json, write_json
from fz.runtime.terminal import Progress, note

SAMPLE_CHARS = 2_000_000  # of the text that is looked for, which bounds the memory
LONG_LINE_CHARS = 40
_PASSAGE_CHARS = 100  # white space aside
_CONTEXT_CHARS = 1_000
_HASHES_AT_ONCE = 1 << 18
_MOST_TRAINING_CHARS = 5_000_000_000  # of one split, which bounds the time
_FEWEST_WORDS, _MOST_NEAR_CHARS = 8, 2_000  # of a near-copy; in a longer one the passages find nearly all
_CHARS_AT_ONCE = 20_000_000  # of held-out text; each such batch reads the training text once
_ITEM_WORDS, _START_WORDS = 13, 4  # the first as in Brown et al. (2020)
_RULES_VERSION = 3
_find_bare_words = regex.compile(rf"[{UNSPACED}]|[^\W{UNSPACED}]+").findall
_find_words = re.compile(r"\s*\S{1,24}(?:\s*\n|\s*\Z)?").finditer


@dataclass(frozen=True)
class UnseenText:
    """A corpus's sample of held-out text, less what its training text has. No tokenizer has a say.

    Attributes:
        kept: The stretches that remain of each span that loses any, by its number.
        num_chars: The characters that remain.
        left_out_pct: The share of the sample's characters that do not.
    """

    corpus: AnyCorpus
    max_chars: int | None
    kept: dict[str, list[list[int]]]
    num_chars: int
    left_out_pct: float

    def spans(self) -> Iterator[EvaluationSpan]:
        """Yield the spans that a run scores. What is left out is still their context."""
        numbers = count()
        for span in scored_spans(self.corpus, self.max_chars):
            for start, stop in self.kept.get(str(span.number), [(0, len(span.text))]):
                yield replace(span.piece(start, stop), number=next(numbers))


def unseen_text(corpus: AnyCorpus, max_chars: int | None) -> UnseenText:
    """Return what a run on `corpus` scores, and refuse a corpus that leaves nothing. It is cached."""
    corpora = corpora_of(corpus)

    def find() -> dict[str, Any]:
        kept, num_chars, num_left_out = {}, 0, 0
        for spans in document_batches(scored_spans(corpus, max_chars), _CHARS_AT_ONCE):
            found = _shared(spans, [part.train for part in corpora], margin=_PASSAGE_CHARS // 2 - 1)
            for span, is_shared in zip(spans, found, strict=True):
                num_chars += len(span.text)
                if is_shared.any():
                    stretches = kept[str(span.number)] = list(_stretches_apart_from(span.text, is_shared))
                    num_left_out += len(span.text) - sum(stop - start for start, stop in stretches)
        share = num_left_out / max(num_chars, 1)
        return {"kept": kept, "num_chars": num_chars - num_left_out, "left_out_pct": 100 * share}

    unseen = UnseenText(corpus, max_chars, **_cached(["unseen", max_chars], corpus, corpora, find))
    if unseen.kept and not unseen.num_chars:
        raise FzError(
            f"All the held-out text of {corpus.name} is in the training text too, so nothing is left to score. "
            "Remove the copies and near-copies from the source, or give it a validation split of other text."
        )
    return unseen


def _stretches_apart_from(text: str, is_shared: np.ndarray) -> Iterator[list[int]]:
    """Yield the start and end of each run of words that has no shared character."""
    words = list(_find_words(text))
    ends = np.cumsum([0, *(len(_visible(word[0])) for word in words)]).clip(max=len(is_shared))
    is_touched = np.diff(np.append(0, is_shared.cumsum())[ends]) > 0
    for is_left_out, run in groupby(range(len(words)), is_touched.__getitem__):
        if not is_left_out:
            numbers = list(run)
            yield [words[numbers[0]].start(), words[numbers[-1]].end()]


def repeated_line_share(corpus: Corpus) -> float:
    """Return the share of validation text, from 0 to 1, in lines of 40 characters or more that training has too.

    Indentation does not count. Above two million characters it is estimated from a sample.
    """
    chars_by_line: dict[str, int] = {}
    num_chars = 0
    for span in scored_spans(corpus, SAMPLE_CHARS):
        num_chars += len(span.text)
        lines = span.text.split("\n")
        for number, (line, whole) in enumerate(zip(lines, _whole_lines(span), strict=True), 1):
            if len(key := _line_key(whole)) >= LONG_LINE_CHARS:
                chars_by_line[key] = chars_by_line.get(key, 0) + len(line) + (number < len(lines))
    repeated = 0
    for text, _ in _texts(corpus.train) if chars_by_line else ():
        repeated += sum(chars_by_line.pop(_line_key(line), 0) for line in text.split("\n"))
    return repeated / num_chars if num_chars else 0.0


def trained_share(spans: Iterable[EvaluationSpan], *trains: Split) -> float:
    """Return the share of `spans`, from 0 to 1, that `trains` hold too."""
    spans = list(spans)
    found = zip(spans, _shared(spans, trains), strict=True)
    shared = sum(len(span.text) * float(is_shared.mean()) for span, is_shared in found if len(is_shared))
    return shared / max(sum(len(span.text) for span in spans), 1)


def _shared(spans: Sequence[EvaluationSpan], trains: Sequence[Split], margin: int = 0) -> list[np.ndarray]:
    """Mark the visible characters of each span that `trains` hold too, however each is cut into documents.

    That is text in a common passage of 100 characters, white space aside. A shorter document counts if the other
    side has it as a document or as a line. So does a document that differs from one of theirs by a word.
    The training text is looked at every 50 characters, so a passage may reach further than it is found. `margin`
    characters beside it are marked too.
    """
    if any(train.num_chars > _MOST_TRAINING_CHARS for train in trains):
        note(f"The scored text is looked for in {_MOST_TRAINING_CHARS:,} training characters, so more may be there.")
    wanted, near_copies = [_Wanted(span) for span in spans], _NearCopies(spans)
    hashes = np.unique(np.concatenate([np.zeros(0, np.int64), *(span.hashes for span in wanted)]))
    is_found = np.zeros(len(hashes), bool)
    lines = {line for span in wanted for line in span.short_lines}
    short_documents = {span.visible for span in wanted if span.is_short}
    found_lines: set[str] = set()
    pending: list[int] = []

    def look_up() -> None:
        if len(hashes):
            seen = np.sort(np.array(pending, np.int64))
            nearest = hashes.searchsorted(seen).clip(max=len(hashes) - 1)
            is_found[nearest[hashes[nearest] == seen]] = True
        pending.clear()

    num_chars = sum(min(train.num_chars, _MOST_TRAINING_CHARS) for train in trains)
    with Progress("Comparing with the training text", num_chars, "characters") as progress:
        for text, is_whole in chain.from_iterable(map(_texts, trains)):
            visible = _visible(text)
            if (last := len(visible) - _PASSAGE_CHARS) >= 0:  # passages that overlap by half, and cover it all
                starts = (*range(0, last, _PASSAGE_CHARS // 2), last)
                pending += [hash(visible[start : start + _PASSAGE_CHARS]) for start in starts]
            elif is_whole and (visible in lines or visible in short_documents):
                found_lines.add(visible)
            if is_whole:
                near_copies.look_in(text)
            if short_documents:
                found_lines.update(short_documents.intersection(map(_visible, text.split("\n"))))
            if len(pending) >= _HASHES_AT_ONCE:
                look_up()
            progress.advance(len(text))
    look_up()
    return [
        own.shared(is_found[hashes.searchsorted(own.hashes)], found_lines, margin) | near_copies.has(index)
        for index, own in enumerate(wanted)
    ]


def overlap_share(scored: AnyCorpus, split: SplitName, max_chars: int | None, trained: Sequence[Corpus]) -> float:
    """Return the share of the scored text, from 0 to 1, that the training splits of `trained` hold. It is cached."""
    max_chars = min(max_chars or SAMPLE_CHARS, SAMPLE_CHARS)

    def find() -> dict[str, Any]:
        return {"share": trained_share(scored_spans(scored, max_chars, split), *(part.train for part in trained))}

    return min(_cached([split, max_chars], scored, trained, find)["share"], 1.0)


def items_in_training(items: Sequence[str], trained: Sequence[Corpus]) -> list[bool]:
    """Tell for each item whether training had its last 13 words in a row, case and signs aside. It is cached."""
    keys = [tuple(_bare_words(item[-_CONTEXT_CHARS:])[-_ITEM_WORDS:]) for item in items]

    def find() -> dict[str, Any]:
        by_start, found = defaultdict(set), set[tuple[str, ...]]()
        for key in filter(None, keys):
            by_start[key[:_START_WORDS]].add(key)
        lengths = set(map(len, by_start))
        for text, _ in chain.from_iterable(_texts(corpus.train) for corpus in trained):
            own = _bare_words(text)
            runs = chain.from_iterable(zip(*(own[at:] for at in range(length)), strict=False) for length in lengths)
            hopeful, joined = [key for start in by_start.keys() & runs for key in by_start[start]], f" {' '.join(own)} "
            found.update(key for key in hopeful if key not in found and f" {' '.join(key)} " in joined)
        return {"found": [key in found for key in keys]}

    return _cached(["items", digest(keys)], trained[0], trained, find)["found"]


def _bare_words(text: str) -> list[str]:
    return _find_bare_words(normalized(text, nfc=True).lower())


def _cached(
    question: list[Any], scored: AnyCorpus, trained: Sequence[Corpus], find: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    sides = [[corpus.fingerprint, corpus.train.num_chars] for corpus in (scored, *trained)]
    path = trained[0].cache / "overlaps" / f"{digest([_RULES_VERSION, sides, question])[:24]}.json"
    with suppress(FzError):
        return read_json(path, "overlap")
    found = find()
    with suppress(FzError):  # the cache may be read-only
        write_json(path, found)
    return found


class _NearCopies:
    """Finds short documents that are equal once a word is left out of one of them, or of both."""

    def __init__(self, spans: Sequence[EvaluationSpan]) -> None:
        documents = {index: span.before + span.text for index, span in enumerate(spans) if not span.after}
        cut = {index: _words(text) for index, text in documents.items()}
        self._variants = {index: set(_without_a_word(own)) for index, own in cut.items() if own}
        # One change leaves one end as it was, which spares nearly all other documents the work.
        self._ends = {(end, len(own) + more) for own in cut.values() for end in _ends(own) for more in (-1, 0, 1)}
        self._unseen = set().union(*self._variants.values())

    def look_in(self, document: str) -> None:
        own = _words(document) if self._unseen else ()
        if own and any((end, len(own)) in self._ends for end in _ends(own)):
            self._unseen.difference_update(_without_a_word(own))

    def has(self, index: int) -> bool:
        return not self._unseen.issuperset(self._variants.get(index, ()))


def _words(document: str) -> tuple[str, ...]:
    found = words(normalized(document, nfc=True)) if len(document) <= _MOST_NEAR_CHARS else []
    return tuple(found) if len(found) >= _FEWEST_WORDS else ()


def _ends(document: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    return document[:3], document[-3:]


def _without_a_word(document: tuple[str, ...]) -> Iterator[int]:
    return (hash(document[:at] + document[at + 1 :]) for at in range(len(document) + 1))


class _Wanted:
    """A span without its white space, and the hash of every passage that touches it."""

    def __init__(self, span: EvaluationSpan) -> None:
        before, after = _visible(span.before[-_CONTEXT_CHARS:])[-2 * _PASSAGE_CHARS :], _visible(span.after)
        self.visible = before + _visible(span.text) + after
        self._own = slice(len(before), len(self.visible) - len(after))
        self._lines = list(map(_visible, _whole_lines(span)))
        self._own_lengths = [len(_visible(line)) for line in span.text.split("\n")]
        self.short_lines = {line for line in self._lines if 0 < len(line) < _PASSAGE_CHARS}
        self.is_short = 0 < len(self.visible) < _PASSAGE_CHARS
        starts = range(len(self.visible) - _PASSAGE_CHARS + 1)
        self.hashes = np.fromiter((hash(self.visible[start : start + _PASSAGE_CHARS]) for start in starts), np.int64)

    def shared(self, is_found: np.ndarray, found_lines: set[str], margin: int) -> np.ndarray:
        is_shared = np.full(len(self.visible), self.visible in found_lines)
        for start in np.flatnonzero(is_found).tolist():
            is_shared[max(start - margin, 0) : start + _PASSAGE_CHARS + margin] = True
        if self._own.start == self._own.stop:  # white space goes with what is before it
            return is_shared[max(self._own.start - 1, 0) :][:1]
        return is_shared[self._own] | np.repeat([line in found_lines for line in self._lines], self._own_lengths)


def _whole_lines(span: EvaluationSpan) -> list[str]:
    """Return the lines that a span touches. It may begin and end inside one."""
    return (span.before.rpartition("\n")[2] + span.text + span.after.partition("\n")[0]).split("\n")


def _texts(split: Split) -> Iterator[tuple[str, bool]]:
    """Yield a split's text in pieces that end with a line where they can, and whether each is a whole document."""
    room = _MOST_TRAINING_CHARS
    for part in split.order() if split.num_chars > room else range(len(split.parts)):
        start, num_chars = 0, split.part_chars(part)
        while start < num_chars:
            if room <= 0:
                return
            text = split.read_part(part, start, start + SAMPLE_CHARS)
            if start + len(text) < num_chars:
                text = text[: text.rfind("\n") + 1 or None]
            yield text, len(text) == num_chars
            start, room = start + len(text), room - len(text)


def _visible(text: str) -> str:
    return "".join(normalized(text, nfc=True).split())


def _line_key(line: str) -> str:
    return normalized(line.strip(), nfc=True)
