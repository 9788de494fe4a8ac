"""The metrics that a study reports, and which of them can be called better or worse."""

from dataclasses import dataclass, replace
from typing import Literal

UNCONSTRAINED = "unconstrained_"


@dataclass(frozen=True)
class Measure:
    """One metric. `key` is its column in `results.csv`. One with no `better` side says why in `untested`."""

    key: str
    label: str
    decimals: int
    better: Literal["lower", "higher"] | None = None
    untested: str = ""


_PER_TOKEN = "not comparable across tokenizers"

PRIMARY = Measure("bits_per_byte", "Bits per byte", 4, "lower")
LIKELIHOOD = (
    Measure("token_loss", "Token loss", 4, untested=_PER_TOKEN),
    Measure("token_ppl", "Token PPL", 2, untested=_PER_TOKEN),
    Measure("char_ppl", "Char PPL", 4, untested="restates bits per byte"),
    PRIMARY,
)
GENERATION = (
    Measure("tokens_pre_collapse", "Tokens before collapse", 1, untested=_PER_TOKEN),
    Measure("chars_pre_collapse", "Chars before collapse", 1, untested="neither direction is better"),
    Measure("empty_pct", "Empty %", 1, "lower"),
    Measure("collapsed_pct", "Collapsed %", 1, "lower"),
    Measure("repetition_pct", "Repetition %", 1, "lower"),
    Measure("repetition_matched_pct", "Repetition in 32 words %", 1, "lower"),
    Measure("syntax_success_pct", "Syntax success %", 2, "higher"),
    Measure("valid_lines", "Valid lines", 2, "higher"),
    Measure("malformed_pct", "Malformed %", 1, "lower"),
)
GENERATION_BY_CONSTRAINT = {
    "grammar": GENERATION,
    "none": tuple(replace(measure, key=UNCONSTRAINED + measure.key) for measure in GENERATION),
}
MEASURES = (*LIKELIHOOD, *GENERATION_BY_CONSTRAINT["grammar"], *GENERATION_BY_CONSTRAINT["none"])

# Facts about a run that are not scores: from the top of `evaluation.json`, and from its `training`.
SIZES = ("vocab_size", "parameters", "chars_per_token", "num_documents", "num_chars", "num_prompts")
TRAINING = ("steps", "chars_seen", "tokens_seen", "seconds")
