"""The metrics that a study reports, and which of them can be called better or worse."""

from dataclasses import dataclass, replace
from typing import Literal

from fz.eval.rules import KINDS, VARIANTS

UNCONSTRAINED = "unconstrained_"


@dataclass(frozen=True)
class Measure:
    """One metric. `key` is its column in `results.csv`. One with no `better` side says why in `untested`.

    A metric of generation is tested only where each run's evaluation lists it as independent of token length.
    """

    key: str
    label: str
    decimals: int
    better: Literal["lower", "higher"] | None = None
    untested: str = ""
    is_of_generation: bool = False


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
    Measure("chars_pre_collapse", "Chars before collapse", 1, untested=_PER_TOKEN),
    Measure("empty_pct", "Empty %", 1, "lower"),
    Measure("collapsed_pct", "Collapsed %", 1, untested=_PER_TOKEN),
    Measure("repetition_pct", "Repetition %", 1, "lower"),
    Measure("repetition_matched_pct", "Repetition in 32 words %", 1, "lower"),
    Measure("syntax_success_pct", "Syntax success %", 2, untested=_PER_TOKEN),
    Measure("valid_lines", "Valid lines", 2, "higher"),
    Measure("malformed_pct", "Malformed %", 1, untested=_PER_TOKEN),
    Measure("text_collapsed_pct", "Text collapsed %", 1, "lower"),
    Measure("chars_pre_text_collapse", "Chars before text collapse", 1, untested="neither direction is better"),
    Measure("text_syntax_success_pct", "Text syntax success %", 2, "higher"),
    Measure("token_limited_pct", "Cut short by tokens %", 1, untested=_PER_TOKEN),
)
GENERATION_BY_CONSTRAINT = {
    constraint: tuple(replace(measure, key=prefix + measure.key, is_of_generation=True) for measure in GENERATION)
    for constraint, prefix in (("grammar", ""), ("none", UNCONSTRAINED))
}
MEASURES = (*LIKELIHOOD, *GENERATION_BY_CONSTRAINT["grammar"], *GENERATION_BY_CONSTRAINT["none"])

# Facts about a run that are not scores: from the top of `evaluation.json`, and from its `training`.
SIZES = ("vocab_size", "parameters", "chars_per_token", "num_documents", "num_chars", "num_prompts")
TRAINING = ("steps", "chars_seen", "tokens_seen", "flops", "seconds")
# Each kind of text's part of the bits per byte, which add up to them, and its share of the bytes.
BREAKDOWN = tuple(f"{kind}_{figure}" for kind in KINDS for figure in ("part", "share"))
ROBUSTNESS = tuple(f"{variant}_{figure}" for variant in VARIANTS for figure in ("bits_per_byte", "bits_ratio"))
