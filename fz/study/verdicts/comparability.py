"""Tell whether the runs of a contest may be compared: only like is compared with like."""

from collections.abc import Callable, Sequence
from typing import Any

from fz.study.verdicts.results import Result

_RESCORE = "Add --rescore to score all runs alike."
_RETRAIN = "Run the study again in a new folder."
_NOT_OF_THE_TEXT = ("batch_size", "both_constraints", "robustness", "stride")

# What must be equal: its name in prose, how to find it, and the remedy.
_Fact = tuple[str, Callable[[Result], Any], str]


def _trained_on(key: str) -> Callable[[Result], Any]:
    return lambda result: (result.evaluation.get("trained_on") or {}).get(key)


_LEARNING_RATE: _Fact = ("learning rate", lambda result: result.values.get("learning_rate"), _RETRAIN)
_ORDER: _Fact = ("order of the training text", _trained_on("order"), "Delete that seed's runs, or leave it out.")
_PRECISION: _Fact = ("precision", _trained_on("precision"), f"Set trainer.precision. {_RETRAIN}")
_LIKELIHOOD_FACTS: tuple[_Fact, ...] = (
    ("scoring rules", lambda result: result.evaluation.get("scoring_version", 1), _RESCORE),
    ("training text", _trained_on("corpus"), _RETRAIN),
    ("share of the training text", _trained_on("tuning"), _RETRAIN),
    ("validation text", lambda result: result.evaluation.get("text_digest"), _RETRAIN),
    ("stride", lambda result: result.evaluation.get("stride"), _RESCORE),
)


def likelihood_mismatch(results: Sequence[Result]) -> str | None:
    """Return why the scores of a contest's finished runs cannot be compared, and the remedy, or None if they can."""
    if any(result.shares_tokenizer for result in results):
        return "they all took their tokenizer from init_from, so each arm would be compared with itself."
    for result in results:
        training, budget = result.evaluation.get("training") or {}, result.run.contest.budget
        if training.get("stopped_early"):
            return f"{result.run.name} stopped before it had used its {budget}. Take out early stopping. {_RETRAIN}"
        if training.get("extended"):
            return f"{result.run.name} was trained beyond its {budget}. Delete its folder, and run the study again."
    checks: list[tuple[Sequence[Result], Sequence[_Fact]]] = [(results, _LIKELIHOOD_FACTS)]
    # Release 0.1 did not record the precision that it chose.
    checks.append(([result for result in results if _trained_on("precision")(result)], [_PRECISION]))
    checks += [(of_arm, [_LEARNING_RATE]) for of_arm in _grouped(results, lambda result: result.run.arm.name)]
    # The order varies with the seed anyway, so a study that release 0.1 began can take more seeds.
    of_seeds = _grouped(results, lambda result: result.run.seed - result.run.arm.seed_offset)
    checks += [(of_seed, [_ORDER]) for of_seed in of_seeds]
    return next(filter(None, (_mismatch(*check) for check in checks)), None)


def generation_mismatch(results: Sequence[Result]) -> str | None:
    """Return why the generations of a contest's finished runs cannot be compared, or None if they can."""
    generated = [result for result in results if result.evaluation.get("prompts_digest")]
    facts: list[_Fact] = [("prompts", lambda result: result.evaluation["prompts_digest"], _RESCORE)]
    names = {name for result in generated for name in result.evaluation.get("settings") or {}}
    facts += [_setting(name) for name in sorted(names) if name not in (*_NOT_OF_THE_TEXT, "constraint")]
    return _mismatch(generated, facts)


def _setting(name: str) -> _Fact:
    remedy = f"Set evaluation.{name} for the whole study, and add --rescore."
    return f"evaluation.{name}", lambda result: (result.evaluation.get("settings") or {}).get(name), remedy


def _mismatch(results: Sequence[Result], facts: Sequence[_Fact]) -> str | None:
    for what, find, remedy in facts:
        groups = _grouped(results, find)
        if len(groups) > 1:
            usual, *others = sorted(groups, key=len, reverse=True)
            odd = ", ".join(result.run.name for group in others for result in group)
            return f"{odd} did not have the same {what} as {usual[0].run.name}. {remedy}"
    return None


def _grouped(results: Sequence[Result], find: Callable[[Result], Any]) -> list[list[Result]]:
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(repr(find(result)), []).append(result)
    return list(groups.values())
