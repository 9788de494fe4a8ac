"""Metrics and constrained generation, for any `transformers` causal model. Knows nothing of Lightning.

The public names load torch, so each is imported at its first use, and the settings can be read without it.
"""

from typing import TYPE_CHECKING

from fz.lazy import on_first_use

if TYPE_CHECKING:
    from fz.eval.constraint import GrammarConstraint
    from fz.eval.generating.measures import (
        collapse_start,
        is_empty,
        matched_repetition_rate,
        parses,
        repetition_rate,
        text_cycle,
        valid_lines,
    )
    from fz.eval.generating.outcome import Generation, describe_generation
    from fz.eval.likelihood import Likelihood, score_documents
    from fz.eval.metrics import (
        CollapseRate,
        EmptyRate,
        LengthBeforeCollapse,
        MalformedRate,
        MatchedRepetitionRate,
        RepetitionRate,
        SyntaxSuccess,
        TextCollapse,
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
    "TextCollapse",
    "ValidLines",
    "collapse_start",
    "describe_generation",
    "is_empty",
    "matched_repetition_rate",
    "parses",
    "repetition_rate",
    "score_documents",
    "text_cycle",
    "valid_lines",
]
_MODULES = {name: "fz.eval.generating.measures" if name.islower() else "fz.eval.metrics" for name in __all__} | {
    "GrammarConstraint": "fz.eval.constraint",
    "Generation": "fz.eval.generating.outcome",
    "describe_generation": "fz.eval.generating.outcome",
    "Likelihood": "fz.eval.likelihood",
    "score_documents": "fz.eval.likelihood",
}
__getattr__ = on_first_use(__name__, _MODULES)
