"""Tasks whose items have a right answer: minimal pairs, last words, multiple choice."""

import math
import random
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import regex

from fz.codec.unicode import words
from fz.errors import FzError
from fz.eval.continuations import ContinuationScore, ContinuationScorer
from fz.eval.interface import HeldOutText, Task, score_items
from fz.eval.results import ACCURACY, ACCURACY_NORM, ANSWER_BITS, CHANCE, Evaluation, Figure
from fz.eval.settings import EvaluationSettings
from fz.models.interface import Model
from fz.tokenizers.interface import TokenizerProtocol

_BATCH_ITEMS = 512
_UNTRAINED_TIE_NATS = 1.0  # an untrained model's own noise decides between texts that are this close
_LEAD_IN = "1"  # a sentence of no language
_last_sign = regex.compile(r"(?r)\p{Sentence_Terminal}").search


class Question(NamedTuple):
    """A context and what may follow it. With one choice, the model must write that, and otherwise rank it first.

    Items of one `cluster` are one draw in an interval. The choices of a pair are whole texts, after a lead-in.
    """

    context: str
    choices: Sequence[str]
    gold: int = 0
    cluster: str | int | None = None
    is_pair: bool = False

    @property
    def solved(self) -> str:
        """The context with the right answer."""
        return self.context + self.choices[self.gold]


def after(context: str, continuation: str) -> str:
    """Put a space between the two, unless either has one there, or the script or a full-width sign wants none."""
    join = context[-1:] + continuation[0]
    has_wide_sign = any(unicodedata.east_asian_width(char) in "FW" and not char.isalnum() for char in join)
    is_apart = not context or has_wide_sign or len(words(join)) > 1 or any(map(str.isspace, join))
    return continuation if is_apart else f" {continuation}"


def minimal_pair(good: str, bad: str, context: str = "", cluster: str | int | None = None) -> Question:
    """Return a pair as it would stand within a text: after its context, or else after the end of a sentence.

    At the very start of a document a word has no space before it, which some tokenizers seldom meet.
    """
    context = context or _LEAD_IN + (sign[0] if (sign := _last_sign(good[-3:])) and not sign[0].isascii() else ".")
    return Question(context, [after(context, good), after(context, bad)], 0, cluster, is_pair=True)


def credit(scores: Sequence[float], gold: int, tie: float = 1e-9) -> float:
    """Return the chance of being right by the highest score, with a guess among those that tie for it."""
    best = [index for index, score in enumerate(scores) if score >= max(scores) - tie]
    return (gold in best) / len(best)


def ranking_figures(log_probabilities: Sequence[float], choices: Sequence[str], gold: int) -> dict[str, float]:
    """Return the figures of an item whose choices are ranked."""
    sizes = (max(len(choice.removeprefix(" ").encode()), 1) for choice in choices)
    per_byte = [score / size for score, size in zip(log_probabilities, sizes, strict=True)]
    return {
        ACCURACY.key: credit(log_probabilities, gold),
        ACCURACY_NORM.key: credit(per_byte, gold),
        CHANCE.key: 1 / len(choices),
        ANSWER_BITS.key: -log_probabilities[gold] / math.log(2),
    }


class QuestionTask(Task):
    """Its items are `Question`s, which a subclass makes."""

    figures: Sequence[Figure] = (ACCURACY, ACCURACY_NORM, CHANCE, ANSWER_BITS)

    def questions(self, text: HeldOutText) -> Sequence[Question]:
        """Return the items, the same for every tokenizer."""
        raise NotImplementedError

    def more_figures(self, bits: list[float]) -> dict[str, float]:
        """Return an item's further figures, from the bits of each choice."""
        return {}

    def evaluate(
        self, model: Model, tokenizer: TokenizerProtocol, text: HeldOutText, settings: EvaluationSettings
    ) -> Evaluation:
        pool, scorer = self.questions(text), ContinuationScorer(model, tokenizer)
        questions = pool[: settings.limit]
        is_ranked = any(len(question.choices) > 1 for question in questions)
        self.figures = [figure for figure in self.figures if is_ranked or figure != ACCURACY_NORM]

        def score(batch: Sequence[Question]) -> list[dict[str, float]]:
            pairs = [(question.context, choice) for question in batch for choice in question.choices]
            scores = iter(scorer.score(pairs, greedy=any(len(own.choices) == 1 for own in batch)))
            return [self._figures(question, [next(scores) for _ in question.choices]) for question in batch]

        asked = [self._with_examples(pool, index, settings.num_fewshot or 0) for index in range(len(questions))]
        is_trained = text.were_trained_on([own.choices[0] if own.is_pair else own.solved for own in questions])
        clusters = [question.cluster for question in questions]
        return score_items(self, asked, score, _BATCH_ITEMS, clusters=clusters, is_trained=is_trained)

    def _figures(self, question: Question, scores: list[ContinuationScore]) -> dict[str, float]:
        log_probabilities = [score.log_probability for score in scores]
        row = ranking_figures(log_probabilities, question.choices, question.gold)
        if len(scores) == 1:
            row |= dict.fromkeys((ACCURACY.key, ACCURACY_NORM.key), bool(scores[0].is_greedy)) | {CHANCE.key: 0.0}
        elif question.is_pair:  # the wrong one often takes more tokens, which alone makes it less likely
            row[CHANCE.key] = credit([score.if_untrained for score in scores], 0, _UNTRAINED_TIE_NATS)
        return row | self.more_figures([-score / math.log(2) for score in log_probabilities])

    def _with_examples(self, pool: Sequence[Question], index: int, count: int) -> Question:
        """Put other items, solved, before one. They depend on the task's items alone."""
        question = pool[index]
        if not count:
            return question
        drawn = random.Random(index).sample(range(len(pool)), min(len(pool), 8 * count))
        examples = dict.fromkeys(pool[at].solved for at in drawn if pool[at].solved != question.solved)
        if len(examples) < count:
            raise FzError(f"The task {self.name} has too few distinct items for {count} examples. Lower num_fewshot.")
        return question._replace(context="\n\n".join([*list(examples)[:count], question.context]))
