"""Metrics and constrained generation, for any `transformers` causal model. Knows nothing of Lightning.

The public names load torch, so each is imported at its first use, and the settings can be read without it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fz.eval.constraint import GrammarConstraint
    from fz.eval.generating.outcome import Generation, describe_generation
    from fz.eval.likelihood import Likelihood, score_documents
    from fz.eval.measures import (
        collapse_start,
        is_empty,
        matched_repetition_rate,
        parses,
        repetition_rate,
        text_cycle,
        valid_lines,
    )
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
_MODULES = ("measures", "constraint", "likelihood", "generating.outcome", "metrics")


def __getattr__(name: str) -> Any:
    if name in __all__:
        modules = (import_module(f"{__name__}.{module}") for module in _MODULES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
