"""How much training each run of a study gets."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from fz.errors import FzError


class BudgetUnit(NamedTuple):
    """The `fz fit` setting that imposes a budget, and its name in prose."""

    setting: str
    words: str


BUDGETS = {
    "steps": BudgetUnit("trainer.max_steps", "optimizer steps"),
    "chars": BudgetUnit("budget.chars", "characters"),
    "seconds": BudgetUnit("budget.seconds", "seconds of training"),
    "flops": BudgetUnit("budget.flops", "FLOPs"),
}
FRACTIONAL = ("seconds", "flops")


@dataclass(frozen=True)
class StudyBudget:
    """An amount of `steps`, `chars`, `seconds` or `flops`."""

    unit: str
    amount: float

    def __post_init__(self) -> None:
        if self.unit not in BUDGETS:
            raise FzError(f"Unknown budget {self.unit!r}. Choose from: {', '.join(BUDGETS)}.")
        kinds = (int, float) if self.unit in FRACTIONAL else (int,)
        if type(self.amount) not in kinds or not 0 < self.amount < math.inf:
            kind = "number" if self.unit in FRACTIONAL else "whole number"
            raise FzError(f"budget.{self.unit} must be a positive {kind}, not {self.amount!r}.")

    @classmethod
    def parse(cls, entry: Any) -> "StudyBudget":
        """Return the budget in a mapping such as `{chars: 1e6}`."""
        if not isinstance(entry, dict) or len(entry) != 1:
            raise FzError(
                f"A study has one budget: exactly one of {', '.join(BUDGETS)}, as in `budget: {{chars: 10_000_000}}`."
            )
        ((unit, amount),) = entry.items()
        amount = as_number(amount)
        is_count = unit not in FRACTIONAL and isinstance(amount, float) and amount.is_integer()
        return cls(unit, int(amount) if is_count else amount)

    def __str__(self) -> str:
        amount = f"{self.amount:.3g}" if self.unit == "flops" else f"{self.amount:,.15g}"
        return f"{amount} {BUDGETS[self.unit].words}"

    @property
    def settings(self) -> dict[str, Any]:
        """The `fz fit` settings that impose this budget and lift any other that the base config has."""
        lifted = {unit.setting: None for unit in BUDGETS.values() if unit.setting.startswith("budget.")}
        return lifted | {BUDGETS[self.unit].setting: self.amount}


def as_number(value: Any) -> Any:
    """Return text such as `1e-3`, which YAML takes for a word, as a number, and any other value as it is."""
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    return value
