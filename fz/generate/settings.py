"""How a model generates. It loads no torch."""

from dataclasses import dataclass
from typing import Literal

from fz.codec.codec import Codec, operators_of
from fz.codec.instructions import Operator, parse_operators
from fz.errors import FzError, require_at_least


@dataclass(frozen=True, kw_only=True)
class Decoding:
    """How to generate.

    Args:
        max_new_tokens: Stop after this many tokens.
        max_new_chars: Stop after this many characters, and at a cycle in the text instead of one in the tokens.
            That treats all tokenizers alike, as long as max_new_tokens and the context leave room.
        heal: Let the model choose the tokens of a prompt's end, which may lie inside a word or a phrase. If unset,
            it is on for a codec with phrases or prefixes.
        constraint: `grammar` masks the tokens that would break the operator stream; `none` is the paper's setting.
        mask_operators: Ban these operators outright: names with commas between them, or `all`.
        temperature: 0 is greedy; above 0 samples.
        top_k: Sample from this many likeliest tokens only.
        top_p: Sample from the likeliest tokens that together have this probability.
        seed: Decides the samples.
        batch_size: Prompts generated at once. It changes speed and memory use only.
    """

    max_new_tokens: int = 256
    max_new_chars: int | None = None
    heal: bool | None = None
    constraint: Literal["grammar", "none"] = "grammar"
    mask_operators: str | None = None
    temperature: float = 0.0
    top_k: int | None = None
    top_p: float = 1.0
    seed: int = 1
    batch_size: int = 64

    def __post_init__(self) -> None:
        require_at_least(1, self, "max_new_tokens", "max_new_chars", "top_k", "batch_size")
        require_at_least(0, self, "temperature", "seed")
        if self.constraint not in ("grammar", "none"):
            raise FzError(f"constraint must be grammar or none, not {self.constraint!r}.")
        if not 0 < self.top_p <= 1:
            raise FzError(f"top_p must be above 0 and at most 1, not {self.top_p}.")
        if not self.temperature and (self.top_k or self.top_p < 1):
            raise FzError("top_k and top_p only affect sampling. Give a temperature above 0 with them.")

    def masked(self, codec: Codec) -> frozenset[Operator]:
        """Return the operators to ban. Some names exist only as the rules of `codec`."""
        return parse_operators(self.mask_operators or "", operators_of(codec))
