"""Measure how much of some text also occurs in a training split, which is read once for that."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from fz.codec.unicode import normalized, words
from fz.data.mixture import AnyCorpus, Mixture
from fz.data.spans import EvaluationSpan, SplitName, scored_spans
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
USUAL_SHARE = 0.1  # licences and boilerplate recur in any split: about 6% in libraries of code
_RULES_VERSION = 1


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
    """Return the share of `spans`, from 0 to 1, that `trains` hold too, however each is cut into documents.

    That is text in a common passage of 100 characters, white space aside. A shorter document counts if the other
    side has it as a document or as a line. So does a document that differs from one of theirs by a word.
    """
    spans = list(spans)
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
    shared = sum(
        own.num_chars
        if near_copies.has(index)
        else own.shared_chars(is_found[hashes.searchsorted(own.hashes)], found_lines)
        for index, own in enumerate(wanted)
    )
    return shared / max(sum(span.num_chars for span in wanted), 1)


def overlap_share(scored: AnyCorpus, split: SplitName, max_chars: int | None, trained: Sequence[Corpus]) -> float:
    """Return the share of the scored text, from 0 to 1, that the training splits of `trained` hold. It is cached."""
    max_chars = min(max_chars or SAMPLE_CHARS, SAMPLE_CHARS)
    sides = [[corpus.fingerprint, corpus.train.num_chars] for corpus in (scored, *trained)]
    path = trained[0].folder.parents[1] / "overlaps" / f"{digest([_RULES_VERSION, sides, split, max_chars])[:24]}.json"
    with suppress(FzError, KeyError):
        return read_json(path, "overlap")["share"]
    if any(corpus.train.num_chars > _MOST_TRAINING_CHARS for corpus in trained):
        note(f"The scored text is looked for in {_MOST_TRAINING_CHARS:,} training characters, so more may be there.")
    share = min(trained_share(scored_spans(scored, max_chars, split), *(corpus.train for corpus in trained)), 1.0)
    with suppress(FzError):  # the cache may be read-only
        write_json(path, {"share": share})
    return share


def leak_warning(corpus: AnyCorpus, share: float) -> str:
    """Return a warning if a corpus's training text holds more of its held-out text than recurs anyway."""
    if share <= USUAL_SHARE:
        return ""
    remedy = "Remove the copies and near-copies from the source."
    if isinstance(corpus, Mixture):
        remedy = "Its sources have text in common, or copies of their own: keep one of each."
    return (
        f"Warning: {100 * share:.3g}% of the held-out text is in the training text too, which flatters every score. "
        f"{remedy}"
    )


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
        before, after = _visible(span.before[-_CONTEXT_CHARS:])[-_PASSAGE_CHARS:], _visible(span.after)
        self.visible, self.num_chars = before + _visible(span.text) + after, len(span.text)
        self._own = slice(len(before), len(self.visible) - len(after))
        self._lines = list(map(_visible, _whole_lines(span)))
        self._own_lengths = [len(_visible(line)) for line in span.text.split("\n")]
        self.short_lines = {line for line in self._lines if 0 < len(line) < _PASSAGE_CHARS}
        self.is_short = 0 < len(self.visible) < _PASSAGE_CHARS
        starts = range(len(self.visible) - _PASSAGE_CHARS + 1)
        self.hashes = np.array([hash(self.visible[start : start + _PASSAGE_CHARS]) for start in starts], np.int64)

    def shared_chars(self, is_found: np.ndarray, found_lines: set[str]) -> float:
        if self.visible in found_lines:
            return self.num_chars
        is_shared = np.zeros(len(self.visible), bool)
        for start in np.flatnonzero(is_found).tolist():
            is_shared[start : start + _PASSAGE_CHARS] = True
        own = is_shared[self._own]
        own |= np.repeat([line in found_lines for line in self._lines], self._own_lengths)
        return float(own.mean()) * self.num_chars if len(own) else 0.0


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
