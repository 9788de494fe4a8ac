"""Tasks whose items have a right answer, and the files that hold them: minimal pairs, last words, multiple choice."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from fz.codec.unicode import words
from fz.data.sources.decoding import first_invalid
from fz.data.sources.records import read_records
from fz.data.sources.rows import plain_name, unpacked
from fz.errors import FzError
from fz.eval.continuations import ContinuationScorer
from fz.eval.interface import HeldOutText, Task, score_items
from fz.eval.results import ACCURACY, ANSWER_BITS, Evaluation, Figure
from fz.eval.settings import EvaluationSettings
from fz.models.interface import Model
from fz.tokenizers.interface import TokenizerProtocol

MAX_ITEMS, MAX_ITEM_CHARS = 1_000_000, 1_000_000
_BATCH_ITEMS = 512


class Question(NamedTuple):
    """A context and what may follow it. With one choice, the model must write that, and otherwise rank it first."""

    context: str
    choices: Sequence[str]
    gold: int = 0


class QuestionTask(Task):
    """Its items are `Question`s, which a subclass makes."""

    figures: Sequence[Figure] = (ACCURACY, ANSWER_BITS)

    def questions(self, text: HeldOutText) -> Sequence[Question]:
        """Return the items, the same for every tokenizer."""
        raise NotImplementedError

    def more_figures(self, bits: list[float]) -> dict[str, float]:
        """Return an item's further figures, from the bits of each choice."""
        return {}

    def evaluate(
        self, model: Model, tokenizer: TokenizerProtocol, text: HeldOutText, settings: EvaluationSettings
    ) -> Evaluation:
        questions, scorer = self.questions(text), ContinuationScorer(model, tokenizer)

        def score(batch: Sequence[Question]) -> list[dict[str, float]]:
            pairs = [(question.context, choice) for question in batch for choice in question.choices]
            scores, rows = iter(scorer.score(pairs, greedy=any(len(own.choices) == 1 for own in batch))), []
            for _, choices, gold in batch:
                own = [next(scores) for _ in choices]
                bits = [-score.log_probability / math.log(2) for score in own]
                is_right = bool(own[0].is_greedy) if len(own) == 1 else bits.index(min(bits)) == gold
                rows.append({ACCURACY.key: is_right, ANSWER_BITS.key: bits[gold], **self.more_figures(bits)})
            return rows

        chances = [100 / len(choices) if len(choices) > 1 else 0.0 for _, choices, _ in questions]
        return score_items(self, questions, score, _BATCH_ITEMS, chance_pct=sum(chances) / max(len(chances), 1))


class FileTask(QuestionTask):
    """The questions of a table, whose keys tell its shape. It is read at once, so that a fault stops a run early."""

    def __init__(self, path: Path) -> None:
        self.name, self._questions = path.name.partition(".")[0] or path.name, list[Question]()
        for where, row in read_records(path, [key for _, keys, _ in _SHAPES for key in keys]):
            if len(self._questions) == MAX_ITEMS:
                raise FzError(f"{path} has more than the limit of {MAX_ITEMS:,} items. Take a sample of it.")
            self._questions.append(_question(where, row))
        if not self._questions:
            raise FzError(f"The task file {path} has no items. {_KNOWN}")

    def questions(self, text: HeldOutText) -> Sequence[Question]:
        return self._questions


def _after(context: str, continuation: str) -> str:
    """Put a space between the two, unless either has one there or the script has none."""
    is_apart = not context or len(words(context[-1] + continuation[0])) > 1
    return continuation if is_apart or context[-1].isspace() or continuation[0].isspace() else f" {continuation}"


def _text(value: Any, *, may_be_empty: bool = False) -> str:
    text = str(value) if isinstance(value, str | int | float) or type(value).__name__ == "Decimal" else ""
    if not text.strip() and not (may_be_empty and value in (None, text)):
        raise ValueError(f"it has {value!r:.40} where a text belongs")
    if len(text) > MAX_ITEM_CHARS:
        raise ValueError(f"a text is longer than the limit of {MAX_ITEM_CHARS:,} characters")
    if first_invalid(text) is not None:
        raise ValueError("a text is not valid UTF-8")
    return text


def _pair(good: Any, bad: Any) -> Question:
    return Question("", [_text(good), _text(bad)])


def _completion(context: Any, continuation: Any) -> Question:
    context = _text(context, may_be_empty=True)
    return Question(context, [_after(context, _text(continuation))])


def _choice(query: Any, choices: Any, gold: Any) -> Question:
    query, choices = _text(query, may_be_empty=True), unpacked(choices)
    if not isinstance(choices, list) or len(choices) < 2:
        raise ValueError('its choices are no list of two or more, such as ["yes", "no"]')
    texts = [_after(query, _text(choice)) for choice in choices]
    with suppress(ValueError):
        if (index := float(str(gold))) in range(len(choices)):
            return Question(query, texts, int(index))
    raise ValueError(f"its gold is {gold!r:.40}, not the number of a choice, from 0 to {len(choices) - 1}")


_SHAPES: list[tuple[str, tuple[str, ...], Callable[..., Question]]] = [
    ("minimal pairs", ("sentence_good", "sentence_bad"), _pair),
    ("a last word to complete", ("context", "continuation"), _completion),
    ("multiple choice", ("query", "choices", "gold"), _choice),
]
_KNOWN = "The known shapes are " + "; ".join(f"{name} ({', '.join(keys)})" for name, keys, _ in _SHAPES) + "."


def _question(where: str, row: Any) -> Question:
    cells = (
        {plain_name(str(key)).replace(" ", "_"): value for key, value in row.items()} if isinstance(row, dict) else {}
    )
    for _, keys, make in _SHAPES:
        if cells.keys() >= set(keys):
            try:
                return make(*map(cells.get, keys))
            except ValueError as error:
                raise FzError(f"{where} is no item of a task: {error}. Correct it.") from None
    raise FzError(f"{where} has the keys {', '.join(cells)[:200] or 'of no object'}, which fit no task. {_KNOWN}")
