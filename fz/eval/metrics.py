"""Measure generations, and average over all processes (Table 4 of the paper, and more). Code is parsed, never run."""

import ast
import math
import re
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from fz.codec.instructions import RESERVED_CLASS
from fz.codec.unicode import words
from fz.eval.results import PER_TOKEN, Figure
from fz.eval.statistics import Estimate, Moments, SumMetric
from fz.generate.continuation import Generation, text_cycle

MATCHED_WORDS = 32
_NGRAM_SIZES = (2, 3, 4)
_CUT_SHORT = "a loop ends a generation, so an arm that loops sooner can seem to repeat less"
_find_content = re.compile(rf"[^\s{RESERVED_CLASS}]").search


def is_empty(text: str) -> bool:
    """Tell whether `text` holds nothing but whitespace and operators."""
    return _find_content(text) is None


def repetition_rate(text: str) -> float:
    """Return the share of duplicate word n-grams, averaged over n = 2, 3, 4. An n with no n-gram counts as 0.

    In a script without spaces, each character counts as a word.
    """
    units = words(text.lower())
    shares = []
    for size in _NGRAM_SIZES:
        ngrams = [tuple(units[start : start + size]) for start in range(len(units) - size + 1)]
        shares.append(1 - len(set(ngrams)) / len(ngrams) if ngrams else 0.0)
    return sum(shares) / len(shares)


def matched_repetition_rate(text: str) -> float | None:
    """Return the repetition rate of the first 32 words, or None if there are fewer."""
    units = words(text)
    return repetition_rate(" ".join(units[:MATCHED_WORDS])) if len(units) >= MATCHED_WORDS else None


def parses(source: str) -> bool:
    """Tell whether `source` is valid Python."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            ast.parse(source)
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            return False
    return True


def valid_lines(prompt: str, text: str, *, finished: bool = False) -> int:
    """Return the most whole lines from the start of `text` that parse after `prompt`.

    A last line with no line end is whole only if the model `finished` there.
    """
    *lines, rest = text.split("\n")
    if finished and rest:
        lines.append(rest)
    counts = range(len(lines), 0, -1)
    return next((count for count in counts if parses(prompt + "\n".join(lines[:count]) + "\n")), 0)


class GenerationMetric(SumMetric):
    """Averages the numbers that `measure` gives for each generation, one for each of `figures`."""

    figures: ClassVar[tuple[Figure, ...]]
    needs_python: ClassVar = False
    needs_limit_in_chars: ClassVar = False  # it is about cycles in the text, which only then end a generation

    def __init__(self, **options: Any) -> None:
        super().__init__(**{"width": len(self.figures)} | options)

    @abstractmethod
    def measure(self, generation: Generation) -> Sequence[float] | None:
        """Return the figures of one generation, or None to leave it out."""

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([row for row in map(self.measure, generations) if row is not None])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {
            figure.key: moments.percentage(column)
            if figure.is_share
            else moments.mean(column, ceiling=100 if figure.key.endswith("_pct") else math.inf)
            for column, figure in enumerate(self.figures)
        }


class LengthBeforeCollapse(GenerationMetric):
    """`tokens_pre_collapse` and `chars_pre_collapse`: the mean length before a cycle's first copy."""

    figures = (
        Figure("tokens_pre_collapse", "Tokens before collapse", 1, untested=PER_TOKEN),
        Figure("chars_pre_collapse", "Characters before collapse", 1, untested=PER_TOKEN),
    )

    def measure(self, generation: Generation) -> list[float]:
        return [generation.tokens_pre_collapse, generation.chars_pre_collapse]


class EmptyRate(GenerationMetric):
    """`empty_pct`: generations that hold nothing but whitespace and operators."""

    figures = (Figure("empty_pct", "Empty %", 1, "lower", is_share=True),)

    def measure(self, generation: Generation) -> list[float]:
        return [is_empty(generation.text)]


class CollapseRate(GenerationMetric):
    """`collapsed_pct`: generations in which a cycle of at most 20 tokens came 4 times in a row."""

    figures = (Figure("collapsed_pct", "Collapsed %", 1, untested=PER_TOKEN, is_share=True),)

    def measure(self, generation: Generation) -> list[float]:
        return [_has_token_cycle(generation)]


class RepetitionRate(GenerationMetric):
    """`repetition_pct`: the mean share of duplicate word n-grams."""

    figures = (Figure("repetition_pct", "Repetition %", 1, untested=_CUT_SHORT),)

    def measure(self, generation: Generation) -> list[float]:
        return [100 * repetition_rate(generation.text)]


class MatchedRepetitionRate(GenerationMetric):
    """`repetition_matched_pct`: repetition over the first 32 words, and how many generations have that many."""

    figures = (Figure("repetition_matched_pct", "Repetition in 32 words %", 1, untested=_CUT_SHORT),)

    def measure(self, generation: Generation) -> list[float] | None:
        return None if (rate := matched_repetition_rate(generation.text)) is None else [100 * rate]

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return super()._estimates(moments) | {"repetition_matched_count": Estimate(moments.size, None)}


class SyntaxSuccess(GenerationMetric):
    """`syntax_success_pct`: prompt and generation parse as Python. Empty, collapsed or malformed fails."""

    figures = (Figure("syntax_success_pct", "Syntax success %", 1, untested=PER_TOKEN, is_share=True),)
    needs_python = True

    def measure(self, generation: Generation) -> list[float]:
        return [not _has_token_cycle(generation) and _is_python(generation)]


class ValidLines(GenerationMetric):
    """`valid_lines`: the mean number of whole generated lines that parse with the prompt. Malformed has none."""

    figures = (Figure("valid_lines", "Valid lines", 2, "higher"),)
    needs_python = True

    def measure(self, generation: Generation) -> list[float]:
        finished = generation.stop_reason == "sep"
        return [0 if generation.malformed else valid_lines(generation.prompt, generation.text, finished=finished)]


class MalformedRate(GenerationMetric):
    """`malformed_pct`: generations that strict decoding rejects."""

    figures = (Figure("malformed_pct", "Malformed %", 1, untested=PER_TOKEN, is_share=True),)

    def measure(self, generation: Generation) -> list[float]:
        return [generation.malformed]


class TextCollapse(GenerationMetric):
    """`text_collapsed_pct` and `chars_pre_text_collapse`: cycles in the decoded text, whatever its tokens."""

    figures = (
        Figure("text_collapsed_pct", "Text collapsed %", 1, "lower", is_share=True),
        Figure("chars_pre_text_collapse", "Characters before text collapse", 1),
    )
    needs_limit_in_chars = True

    def measure(self, generation: Generation) -> list[float]:
        return [True, cycle.start] if (cycle := text_cycle(generation.text)) else [False, len(generation.text)]


class TextSyntaxSuccess(GenerationMetric):
    """`text_syntax_success_pct`: as `SyntaxSuccess`, but it is a cycle in the text that fails."""

    figures = (Figure("text_syntax_success_pct", "Syntax success by text %", 1, "higher", is_share=True),)
    needs_python = needs_limit_in_chars = True

    def measure(self, generation: Generation) -> list[float]:
        return [not text_cycle(generation.text) and _is_python(generation)]


class TokenLimited(GenerationMetric):
    """`token_limited_pct`: generations that a count of tokens ended."""

    figures = (Figure("token_limited_pct", "Out of tokens %", 1, untested=PER_TOKEN, is_share=True),)
    needs_limit_in_chars = True

    def measure(self, generation: Generation) -> list[float]:
        return [generation.stop_reason in ("max_new_tokens", "context")]


METRICS = tuple(GenerationMetric.__subclasses__())  # in the order of the tables


def _has_token_cycle(generation: Generation) -> bool:
    """Under a limit in characters such a cycle stops nothing, and shows only in the length before it."""
    return generation.stop_reason == "collapse" or generation.tokens_pre_collapse < len(generation.ids)


def _is_python(generation: Generation) -> bool:
    """A malformed generation's text is what is left without its broken instructions, so it proves nothing."""
    if generation.malformed or is_empty(generation.text):
        return False
    return parses(generation.prompt + generation.text)
