"""Two tasks that are made from the held-out text, so that they need no download and suit any corpus."""

import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import regex

from fz.codec.unicode import UNSPACED, normalized
from fz.data.evaluation_spans import EvaluationSpan
from fz.eval.interface import HeldOutText
from fz.eval.results import Figure
from fz.eval.tasks.questions import Question, QuestionTask, minimal_pair
from fz.runtime.storage import digest

NUM_ITEMS = 1000
_SEARCHED_CHARS = 1_000_000
_LEAST_CONTEXT, _CONTEXT_CHARS = 60, 300
_LEAST_WORD_BYTES = 3  # three Latin letters, or one syllable of an Indic script
_WORD = rf"(?<![\p{{L}}\p{{M}}])(?:(?![{UNSPACED}])\p{{L}}\p{{M}}*)++"
_END = r"[^\s\w]*\n|\p{Zs}?(?:[.?!]\s|(?![.?!])\p{Sentence_Terminal})"  # a full stop may also stand in a number
_last_words = regex.compile(rf"(?: ?{_WORD}|[{UNSPACED}]\p{{M}}*)(?={_END})").finditer
_passages = regex.compile(r"\S[^\n]{29,119}(?=\s|\Z)|\S[^\n]{59}").findall
_letter_pairs = regex.compile(r"(?<=\p{L})(\p{L})(?=(?!\1)\p{L}(?!\p{M}))").finditer
_CHARS_PER_TYPO = 40


class LastWordTask(QuestionTask):
    """Write the word that ends a sentence or a line, after up to 300 characters. Unspaced scripts ask a character."""

    name = "last-word"

    def questions(self, text: HeldOutText) -> Sequence[Question]:
        return _sample(self._found(text))

    def _found(self, text: HeldOutText) -> Iterator[Question]:
        for span in _spans(text):
            before = normalized(span.before[-_CONTEXT_CHARS:], nfc=True)
            whole = before + normalized(span.text, nfc=True) + "\n" * (not span.after)
            for word in _last_words(whole, max(len(before), _LEAST_CONTEXT)):
                if word.start() >= _LEAST_CONTEXT and len(word[0].strip().encode()) >= _LEAST_WORD_BYTES:
                    context = whole[max(word.start() - _CONTEXT_CHARS, 0) : word.start()]
                    yield Question(context, [word[0]], cluster=span.cluster)


class TyposTask(QuestionTask):
    """Tell a passage from its misspelt copy, in which a letter in about 40 is dropped, doubled or swapped."""

    name = "typos"
    figures = (
        *QuestionTask.figures,
        Figure("misspelt_bits", "Bits of the misspelt text", 2, "lower"),
        Figure("cost_bits", "Bits that the typos add", 2, untested="a model that knows less pays less"),
    )

    def questions(self, text: HeldOutText) -> Sequence[Question]:
        found = ((own.rstrip(), span) for span in _spans(text) for own in _passages(normalized(span.text, nfc=True)))
        pairs = (minimal_pair(passage, misspelt(passage), cluster=span.cluster) for passage, span in found)
        return _sample(pair for pair in pairs if pair.choices[0] != pair.choices[1])

    def more_figures(self, bits: list[float]) -> dict[str, float]:
        return {"misspelt_bits": bits[1], "cost_bits": bits[1] - bits[0]}


def misspelt(passage: str) -> str:
    """Return `passage` with typos that depend on it alone. No word loses its first letter."""
    draw, places = random.Random(passage).random, [pair.start() for pair in _letter_pairs(passage)]
    for at in sorted(sorted(places, key=lambda _: draw())[: 1 + len(passage) // _CHARS_PER_TYPO], reverse=True):
        first, second = passage[at], passage[at + 1 : at + 2]
        passage = passage[:at] + [second, first * 2 + second, second + first][int(3 * draw())] + passage[at + 2 :]
    return passage


def _spans(text: HeldOutText) -> Iterator[EvaluationSpan]:
    """The items do not depend on the cap on the scored text."""
    return replace(text, max_chars=_SEARCHED_CHARS).spans()


def _sample(questions: Iterable[Question]) -> list[Question]:
    chosen: dict[str, Question] = {}
    for question in questions:
        chosen[digest(question[:2])] = question
        if len(chosen) > 4 * NUM_ITEMS:
            chosen = dict(sorted(chosen.items())[:NUM_ITEMS])
    return [question for _, question in sorted(chosen.items())[:NUM_ITEMS]]
