"""The settings of a run, other than those of its data and of Lightning's trainer."""

from dataclasses import dataclass
from typing import Literal

from fz.errors import FzError, require_at_least
from fz.eval.settings import EvaluationSettings

SIZES = {  # layers, width, heads
    "tiny": (4, 192, 3),
    "mini": (6, 384, 6),
    "small": (12, 768, 12),
    "medium": (24, 1024, 16),
}


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """GPT-2 and its optimizer. The defaults are the paper's.

    Args:
        size: Layers, width and heads: tiny (4, 192, 3), mini (6, 384, 6), small (12, 768, 12) or medium
            (24, 1024, 16).
        num_layers: Overrides the size's number of layers.
        width: Overrides the size's width.
        num_heads: Overrides the size's number of attention heads.
        dropout: Dropout on embeddings, attention and residuals.
        learning_rate: AdamW's peak rate, from which it falls linearly to 0 at the end of the budget.
        warmup_steps: Steps of linear warm-up; at most a tenth of the run.
        weight_decay: AdamW's decay on weight matrices and embeddings.
        gradient_clip: Largest gradient norm. 0 turns clipping off.
    """

    size: Literal["tiny", "mini", "small", "medium"] = "small"
    num_layers: int | None = None
    width: int | None = None
    num_heads: int | None = None
    dropout: float = 0.1
    learning_rate: float = 4e-4
    warmup_steps: int = 1000
    weight_decay: float = 0.01
    gradient_clip: float = 1.0

    def __post_init__(self) -> None:
        if self.size not in SIZES:
            raise FzError(f"Unknown model size {self.size!r}. Choose from: {', '.join(SIZES)}.")
        require_at_least(1, self, "num_layers", "width", "num_heads")
        require_at_least(0, self, "learning_rate", "warmup_steps", "weight_decay", "gradient_clip")
        if not 0 <= self.dropout < 1:
            raise FzError(f"dropout must be at least 0 and below 1, not {self.dropout}.")
        _, width, num_heads = self.dimensions()
        if width % num_heads:
            raise FzError(f"A width of {width} cannot be shared among {num_heads} heads. Change width or num_heads.")

    def dimensions(self) -> tuple[int, int, int]:
        """Return the layers, width and heads."""
        num_layers, width, num_heads = SIZES[self.size]
        return self.num_layers or num_layers, self.width or width, self.num_heads or num_heads


@dataclass(frozen=True, kw_only=True)
class BudgetSettings:
    """A budget in place of trainer.max_steps. The learning-rate schedule spans it.

    Args:
        chars: Train until this many characters have been seen.
        seconds: Train for this long, not counting validation and saving.
    """

    chars: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        require_at_least(1, self, "chars")
        require_at_least(0.001, self, "seconds")
        if self.chars and self.seconds:
            raise FzError("Set budget.chars or budget.seconds, not both.")


@dataclass(frozen=True, kw_only=True)
class CheckpointSettings:
    """When to save. A run also saves when it ends and when it is told to stop.

    Args:
        every_steps: Optimizer steps between saves of checkpoints/last.ckpt.
    """

    every_steps: int = 1000

    def __post_init__(self) -> None:
        require_at_least(1, self, "every_steps")


@dataclass(frozen=True, kw_only=True)
class FinalEvaluationSettings(EvaluationSettings):
    """The evaluation that ends a run.

    Args:
        both_constraints: Also generate under the other constraint, into evaluations/constraint-NAME/.
    """

    both_constraints: bool = False
