"""The settings of a model and of its optimizer."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

from fz.errors import FzError, require_at_least, require_one_of
from fz.tokenizers.interface import head_step_widths

SIZES = {  # layers, width, heads
    "tiny": (4, 192, 3),
    "mini": (6, 384, 6),
    "small": (12, 768, 12),
    "medium": (24, 1024, 16),
    "large": (36, 1280, 20),
    "xl": (48, 1600, 25),
    "3b": (32, 2816, 22),
}
DEFAULT_DROPOUT = 0.1


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """The network and its optimizer. The defaults are the paper's.

    Args:
        architecture: gpt2, or modern, which has rotary positions, RMSNorm, QK-norm and SwiGLU. init_from sets
            it to inherited for a model that is neither.
        size: Layers, width and heads: tiny (4, 192, 3), mini (6, 384, 6), small (12, 768, 12), medium
            (24, 1024, 16), large (36, 1280, 20), xl (48, 1600, 25) or 3b (32, 2816, 22).
        num_layers: Overrides the size's number of layers.
        width: Overrides the size's width.
        num_heads: Overrides the size's number of attention heads.
        embedding: plain, or composed, in which tokens that share a word, an operator or an ending share a vector.
        induction_init: Start a modern model with two heads set so that it can copy from its context.
        dropout: Dropout on attention and, in gpt2, on embeddings and residuals. If unset it is 0.1, or with
            init_from the model's own.
        optimizer: adamw, or muon, which takes Muon for the matrices and AdamW for the rest.
        learning_rate: The peak rate. Under muon each group of parameters takes a fixed multiple of it.
        warmup_steps: Steps of linear warm-up; at most a tenth of the run.
        decay_share: The last share of the run, over which the rate falls linearly to 0. With 1 it falls from
            the end of the warm-up.
        weight_decay: Decay on weight matrices and embeddings.
        gradient_clip: Largest gradient norm. 0 turns clipping off.
        compile: Compile the network with torch.compile, which needs a C++ compiler.
        gradient_checkpointing: Compute each layer again in the backward pass, to save memory.
    """

    architecture: Literal["gpt2", "modern", "inherited"] = "gpt2"
    size: Literal["tiny", "mini", "small", "medium", "large", "xl", "3b"] = "small"
    num_layers: int | None = None
    width: int | None = None
    num_heads: int | None = None
    embedding: Literal["plain", "composed"] = "plain"
    induction_init: bool = True
    dropout: float | None = None
    optimizer: Literal["adamw", "muon"] = "adamw"
    learning_rate: float = 4e-4
    warmup_steps: int = 1000
    decay_share: float = 1.0
    weight_decay: float = 0.01
    gradient_clip: float = 1.0
    compile: bool = False
    gradient_checkpointing: bool = False

    def __post_init__(self) -> None:
        require_one_of(self, "architecture", ("gpt2", "modern", "inherited"))
        require_one_of(self, "size", SIZES)
        require_one_of(self, "embedding", ("plain", "composed"))
        require_one_of(self, "optimizer", ("adamw", "muon"))
        require_at_least(1, self, "num_layers", "width", "num_heads")
        require_at_least(0, self, "learning_rate", "warmup_steps", "weight_decay", "gradient_clip")
        if not 0 <= (self.dropout or 0) < 1:
            raise FzError(f"dropout must be at least 0 and below 1, not {self.dropout}.")
        if not 0 < self.decay_share <= 1:
            raise FzError(f"decay_share must be above 0 and at most 1, not {self.decay_share}.")
        _, width, num_heads = self.dimensions()
        if width % num_heads and self.architecture != "inherited":
            raise FzError(f"A width of {width} cannot be shared among {num_heads} heads. Change width or num_heads.")
        if self.architecture == "modern" and width // num_heads % 2:
            raise FzError(
                f"Rotary positions need heads of an even width, not {width // num_heads}. Change width or num_heads."
            )

    def as_config(self, *, init_from: str | None) -> dict[str, Any]:
        """Return every setting, for storing."""
        own = asdict(self) | {"induction_init": self.has_circuit and not init_from}
        return own | ({"dropout": DEFAULT_DROPOUT} if self.dropout is None and not init_from else {})

    @property
    def has_circuit(self) -> bool:
        """Whether new weights hold an induction circuit, which takes two layers with rotary positions."""
        return self.induction_init and self.architecture == "modern" and self.dimensions()[0] > 1

    def dimensions(self) -> tuple[int, int, int]:
        """Return the layers, width and heads."""
        num_layers, width, num_heads = SIZES[self.size]
        return self.num_layers or num_layers, self.width or width, self.num_heads or num_heads


def estimated_flops(num_layers: int, width: int, part_sizes: Sequence[int], context_length: int) -> int:
    """Return about what training spends on a position, taking a layer as 12 × width² weights."""
    squares = 12 * num_layers + 3 * sum(head_step_widths(len(part_sizes)))
    return round(6 * (squares * width + sum(part_sizes)) * width + 12 * num_layers * width * context_length)
