"""Judge a model: the Task interface, metrics, and evaluating a stored model. Knows nothing of Lightning.

The public names load torch, so each is imported at its first use, and the settings can be read without it.
"""

from typing import TYPE_CHECKING

from fz.lazy import on_first_use

if TYPE_CHECKING:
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
        is_empty,
        matched_repetition_rate,
        parses,
        repetition_rate,
        valid_lines,
    )
    from fz.generate.constraint import GrammarConstraint
    from fz.generate.continuation import Generation, collapse_start, describe_generation, text_cycle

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
_MODULES = dict.fromkeys(__all__, "fz.eval.metrics") | {
    "GrammarConstraint": "fz.generate.constraint",
    **dict.fromkeys(("Generation", "collapse_start", "describe_generation", "text_cycle"), "fz.generate.continuation"),
    **dict.fromkeys(("Likelihood", "score_documents"), "fz.eval.likelihood"),
}
__getattr__ = on_first_use(__name__, _MODULES)
