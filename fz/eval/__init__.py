"""Metrics and constrained generation, for any `transformers` causal model. Knows nothing of Lightning."""

from fz.eval.constraint import GrammarConstraint
from fz.eval.generation import Generation, describe_generation
from fz.eval.likelihood import Likelihood, score_documents
from fz.eval.measures import collapse_start, is_empty, matched_repetition_rate, parses, repetition_rate, valid_lines
from fz.eval.metrics import (
    CollapseRate,
    EmptyRate,
    LengthBeforeCollapse,
    MalformedRate,
    MatchedRepetitionRate,
    RepetitionRate,
    SyntaxSuccess,
    ValidLines,
)

__all__ = [
    "CollapseRate",
    "EmptyRate",
    "Generation",
    "GrammarConstraint",
    "LengthBeforeCollapse",
    "Likelihood",
    "MalformedRate",
    "MatchedRepetitionRate",
    "RepetitionRate",
    "SyntaxSuccess",
    "ValidLines",
    "collapse_start",
    "describe_generation",
    "is_empty",
    "matched_repetition_rate",
    "parses",
    "repetition_rate",
    "score_documents",
    "valid_lines",
]
