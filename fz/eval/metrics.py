"""Measure generations, and average over all processes (Table 4 of the paper, and more). Code is parsed, never run."""

import ast
import re
import warnings
from collections.abc import Sequence
from typing import Any

from fz.codec.instructions import RESERVED_CLASS
from fz.eval.statistics import Estimate, Moments, SumMetric
from fz.generate.continuation import Generation, text_cycle

MATCHED_WORDS = 32
_NGRAM_SIZES = (2, 3, 4)
_find_content = re.compile(rf"[^\s{RESERVED_CLASS}]").search


def is_empty(text: str) -> bool:
    """Tell whether `text` holds nothing but whitespace and operators."""
    return _find_content(text) is None


def repetition_rate(text: str) -> float:
    """Return the share of duplicate word n-grams, averaged over n = 2, 3, 4. An n with no n-gram counts as 0."""
    words = text.lower().split()
    shares = []
    for size in _NGRAM_SIZES:
        ngrams = [tuple(words[start : start + size]) for start in range(len(words) - size + 1)]
        shares.append(1 - len(set(ngrams)) / len(ngrams) if ngrams else 0.0)
    return sum(shares) / len(shares)


def matched_repetition_rate(text: str) -> float | None:
    """Return the repetition rate of the first 32 words, or None if there are fewer."""
    words = text.split()
    return repetition_rate(" ".join(words[:MATCHED_WORDS])) if len(words) >= MATCHED_WORDS else None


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


class CollapseRate(SumMetric):
    """`collapsed_pct`: generations in which a cycle of at most 20 tokens came 4 times in a row."""

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([[_has_token_cycle(g)] for g in generations])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"collapsed_pct": moments.percentage()}


class LengthBeforeCollapse(SumMetric):
    """`tokens_pre_collapse` and `chars_pre_collapse`: the mean length before a cycle's first copy."""

    def __init__(self, **options: Any) -> None:
        super().__init__(2, **options)

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([[g.tokens_pre_collapse, g.chars_pre_collapse] for g in generations])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"tokens_pre_collapse": moments.mean(0), "chars_pre_collapse": moments.mean(1)}


class EmptyRate(SumMetric):
    """`empty_pct`: generations that hold nothing but whitespace and operators."""

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([[is_empty(g.text)] for g in generations])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"empty_pct": moments.percentage()}


class RepetitionRate(SumMetric):
    """`repetition_pct`: the mean share of duplicate word n-grams."""

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([[100 * repetition_rate(g.text)] for g in generations])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"repetition_pct": moments.mean(ceiling=100)}


class MatchedRepetitionRate(SumMetric):
    """`repetition_matched_pct`: repetition over the first 32 words, and how many generations have that many."""

    def update(self, generations: Sequence[Generation]) -> None:
        rates = [matched_repetition_rate(g.text) for g in generations]
        self._add([[100 * rate] for rate in rates if rate is not None])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {
            "repetition_matched_pct": moments.mean(ceiling=100),
            "repetition_matched_count": Estimate(moments.size, None),
        }


class MalformedRate(SumMetric):
    """`malformed_pct`: generations that strict decoding rejects."""

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([[g.malformed] for g in generations])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"malformed_pct": moments.percentage()}


class SyntaxSuccess(SumMetric):
    """`syntax_success_pct`: prompt and generation parse as Python. Empty, collapsed or malformed fails."""

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([[not _has_token_cycle(g) and _is_python(g)] for g in generations])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"syntax_success_pct": moments.percentage()}


class ValidLines(SumMetric):
    """`valid_lines`: the mean number of whole generated lines that parse with the prompt. Malformed has none."""

    def update(self, generations: Sequence[Generation]) -> None:
        counts = [valid_lines(g.prompt, g.text, finished=g.stop_reason == "sep") for g in generations]
        self._add([[0 if g.malformed else count] for g, count in zip(generations, counts, strict=True)])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"valid_lines": moments.mean()}


class TextCollapse(SumMetric):
    """`text_collapsed_pct` and `chars_pre_text_collapse`: cycles in the decoded text, whatever its tokens."""

    def __init__(self, **options: Any) -> None:
        super().__init__(2, **options)

    def update(self, generations: Sequence[Generation]) -> None:
        cycles = [(text_cycle(g.text), len(g.text)) for g in generations]
        self._add([[True, cycle.start] if cycle else [False, length] for cycle, length in cycles])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"text_collapsed_pct": moments.percentage(0), "chars_pre_text_collapse": moments.mean(1)}


class TextSyntaxSuccess(SumMetric):
    """`text_syntax_success_pct`: as `SyntaxSuccess`, but it is a cycle in the text that fails."""

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([[not text_cycle(g.text) and _is_python(g)] for g in generations])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"text_syntax_success_pct": moments.percentage()}


class TokenLimited(SumMetric):
    """`token_limited_pct`: generations that a count of tokens ended."""

    def update(self, generations: Sequence[Generation]) -> None:
        self._add([[g.stop_reason in ("max_new_tokens", "context")] for g in generations])

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        return {"token_limited_pct": moments.percentage()}


def metrics_for(*, python: bool, by_characters: bool) -> list[SumMetric]:
    """Return the metrics of an evaluation. Those on cycles in the text need generations that such cycles may end."""
    metrics = [CollapseRate(), LengthBeforeCollapse(), EmptyRate(), RepetitionRate(), MatchedRepetitionRate()]
    metrics.append(MalformedRate())
    if python:
        metrics += [SyntaxSuccess(), ValidLines()]
    if by_characters:
        metrics += [TextCollapse(), TokenLimited()]
    if python and by_characters:
        metrics.append(TextSyntaxSuccess())
    return metrics


def _has_token_cycle(generation: Generation) -> bool:
    """Under a limit in characters such a cycle stops nothing, and shows only in the length before it."""
    return generation.stop_reason == "collapse" or generation.tokens_pre_collapse < len(generation.ids)


def _is_python(generation: Generation) -> bool:
    """A malformed generation's text is what is left without its broken instructions, so it proves nothing."""
    if generation.malformed or is_empty(generation.text):
        return False
    return parses(generation.prompt + generation.text)
