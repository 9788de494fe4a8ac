"""Gather a study's results, compare its arms, and find what a reader must be warned of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fz.errors import FzError
from fz.eval.results import Figure
from fz.study.plan import Condition, Study
from fz.study.records import check_unchanged, runs_left_out
from fz.study.results import LIKELIHOOD, OF_GENERATION, PRIMARY, Result, read_result, task_figures
from fz.study.scaling import ComputeRatio, Trend, compute_to_match, find_trends
from fz.study.tuning import Tuning, read_tuning
from fz.study.verdicts import Comparison, Side, compare_sides, corrected
from fz.tokenizers.round_trip import loss_remark

_RESCORE = "Add --rescore to score all runs alike."
_RETRAIN = "Run the study again in a new folder."
_NOT_OF_THE_TEXT = (
    "batch_size",
    "both_constraints",
    "robustness",
    "stride",
    "tasks",
    "num_fewshot",
    "limit",
    "retention",
)

# What must be equal: its name in prose, how to find it, and the remedy.
_Fact = tuple[str, Callable[[Result], Any], str]


@dataclass(frozen=True)
class Findings:
    """All that a report shows. `warnings` must be read before the verdict is trusted.

    `primary` are the comparisons in the figure that decides, which are the study's verdict. `tunings` go by condition
    and arm.
    """

    study: Study
    results: list[Result]
    tunings: dict[str, dict[str, Tuning]]
    primary: list[Comparison]
    secondary: list[Comparison]
    trends: list[Trend]
    warnings: list[str]

    @property
    def missing(self) -> list[Result]:
        """The runs that give no score."""
        return [result for result in self.results if result.state != "finished"]

    @property
    def figure(self) -> Figure:
        """The figure that decides."""
        return self.primary[0].measure if self.primary else PRIMARY

    def tasks_at_chance(self, condition: Condition) -> list[str]:
        """Return the tasks on which no arm's accuracy can be told from a guess's."""
        entries = [result.evaluation.get("tasks", {}) for result in self.finished(condition)]

        def is_a_guess(scores: dict[str, Any]) -> bool:
            # One more right answer, so that a stray hit does not count where a guess has none.
            return "chance_pct" in scores and scores["interval"][0] <= scores["chance_pct"] + 100 / scores["num_items"]

        return [name for name in next(iter(entries), ()) if all(is_a_guess(own.get(name, {})) for own in entries)]

    def finished(self, condition: Condition) -> list[Result]:
        """Return the finished runs of one condition."""
        return _finished(self.results, condition)

    def sides(self, condition: Condition) -> list[Side]:
        """Return the arms that have a finished run in one condition."""
        sides = [_side(self.finished(condition), arm.name) for arm in self.study.arms]
        return [side for side in sides if side.results]

    def compute_ratio(self, comparison: Comparison) -> ComputeRatio | None:
        """Return the compute that a comparison's arm needs to reach its control's score, if the runs show it."""
        if comparison.measure is not PRIMARY:
            return None
        all_scales = [
            other
            for other in self.primary
            if other.condition.source == comparison.condition.source
            if (other.arm.name, other.control.name) == (comparison.arm.name, comparison.control.name)
        ]
        return compute_to_match(comparison, all_scales)


def gather(study: Study) -> Findings:
    """Read the runs of `study` that exist and compare their arms."""
    check_unchanged(study)
    results = [read_result(run) for run in study.runs]
    comparisons: list[Comparison] = []
    warnings: list[str] = []
    for condition in study.conditions:
        comparisons += _compare_arms(study, condition, _finished(results, condition), warnings)
    tunings = _read_tunings(study, warnings)
    warnings += _coverage_warnings(study, results)
    families: dict[str, list[Comparison]] = {"primary": [], "tasks": [], "generation": []}
    for comparison in comparisons:
        is_generated = comparison.measure in OF_GENERATION
        kind = "primary" if comparison.measure.key == study.primary else "generation" if is_generated else "tasks"
        families[kind].append(comparison)
    primary, *others = map(corrected, families.values())
    warnings += _repetition_warnings(primary)
    return Findings(study, results, tunings, primary, [*others[0], *others[1]], find_trends(primary), warnings)


def _repetition_warnings(primary: list[Comparison]) -> list[str]:
    warnings = []
    for comparison in primary:
        passes = {side.name: side.mean("passes") for side in (comparison.arm, comparison.control)}
        known = sorted((count, name) for name, count in passes.items() if count)
        if len(known) == 2 and known[0][0] <= 1 < known[1][0]:
            warnings.append(
                f"On {comparison.condition.name}, {known[1][1]} repeats text ({known[1][0]:.2f} passes) and "
                f"{known[0][1]} does not ({known[0][0]:.2f}), which may count against it. Add text, or train less."
            )
    return warnings


def _finished(results: list[Result], condition: Condition) -> list[Result]:
    return [result for result in results if result.run.condition is condition and result.state == "finished"]


def _side(results: list[Result], arm: str) -> Side:
    return Side(arm, [result for result in results if result.run.arm.name == arm])


def _compare_arms(study: Study, condition: Condition, results: list[Result], warnings: list[str]) -> list[Comparison]:
    """Return a condition's comparisons in each metric that its runs have, and add to `warnings`."""
    obstacle = generation_obstacle = ""
    if mismatch := likelihood_mismatch(results):
        obstacle = "the runs were not trained and scored alike"
        warnings.append(f"The runs on {condition.name} are NOT COMPARABLE and get no verdict: {mismatch}")
    elif mismatch := generation_mismatch(results):
        generation_obstacle = "the runs did not generate alike"
        warnings.append(f"The generations on {condition.name} are NOT COMPARABLE and get no verdict: {mismatch}")
    if not obstacle and not all(result.losses for result in results):
        warnings.append(
            f"Runs on {condition.name} have no places.csv, so their intervals cover the seeds but not the text. "
            "Add --rescore to score them again."
        )

    flaws = _flawed_arms(condition, results, warnings)
    names = [arm.name for arm in study.arms]
    measures = [m for m in (*LIKELIHOOD, *OF_GENERATION) if m is PRIMARY or any(m.key in r.values for r in results)]
    measures += task_figures(results)
    if study.primary not in [measure.key for measure in measures]:
        if known := [figure.key for figure in task_figures(results)]:
            warnings.append(
                f"No run on {condition.name} has the `primary` {study.primary}. They have: {', '.join(known)}."
            )
        measures.append(Figure(study.primary, study.primary))
    comparisons = []
    for measure in measures:
        unlike = obstacle or (generation_obstacle if measure in OF_GENERATION else "")
        for arm, control in study.pairs:
            comparison = compare_sides(
                condition,
                _side(results, arm),
                _side(results, control),
                measure,
                obstacle=(unlike or flaws.get(arm) or flaws.get(control, ""))
                if control in names
                else f"the study has no {control}",
                margin_pct=study.margin_pct if measure.key == study.primary else 0.0,
            )
            comparisons.append(comparison)
    return comparisons


def _flawed_arms(condition: Condition, results: list[Result], warnings: list[str]) -> dict[str, str]:
    """Return why an arm gets no verdict, if its tokenizer loses text or a rule never fires, and add to `warnings`."""
    remarks = {result.run.arm.name: remark for result in results if (remark := loss_remark(result.evaluation))}
    flaws = {arm: f"the tokenizer of {arm} {remark}" for arm, remark in remarks.items()}
    warnings += [
        f"On {condition.name}, {loss}. A model need not predict what is lost, so that arm gets no verdict."
        for loss in flaws.values()
    ]
    unchecked = [r.run.arm.name for r in results if r.run.arm.tokenizer and "lossless" not in r.evaluation]
    warnings += [
        f"On {condition.name}, it was not checked whether the tokenizer of {arm} loses text. Add --rescore."
        for arm in dict.fromkeys(unchecked)
    ]
    for arm, rules in {r.run.arm.name: rules for r in results if (rules := r.evaluation.get("idle_rules"))}.items():
        flaws[arm] = f"the rule {rules[0]} of {arm} never fires on the scored text"
        warnings.append(f"On {condition.name}, {flaws[arm]}, so that arm gets no verdict. Check its pattern.")
    return flaws


def _read_tunings(study: Study, warnings: list[str]) -> dict[str, dict[str, Tuning]]:
    tunings: dict[str, dict[str, Tuning]] = {condition.name: {} for condition in study.conditions}
    for run in study.first_runs:
        if not run.is_tuned:
            continue
        try:
            tuning = tunings[run.condition.name][run.arm.name] = read_tuning(run)
        except FzError as error:
            warnings.append(str(error))
            continue
        for what, search in (("vocabulary size", tuning.sizes), ("learning rate", tuning.rates)):
            if search.is_at_an_end:
                warnings.append(
                    f"On {run.condition.name}, the best {what} of {run.arm.name}, {search.best:g}, is still at an "
                    "end of those tried, so the arm may not be at its best. Move the list in `tune` that way."
                )
    return tunings


def _coverage_warnings(study: Study, results: list[Result]) -> list[str]:
    warnings = []
    num_finished = sum(result.state == "finished" for result in results)
    if num_finished < len(results):
        warnings.append(f"Only {num_finished} of {len(results)} runs have a score, so the verdict is provisional.")
    if left_out := runs_left_out(study):
        warnings.append(f"The folder holds other finished runs, which this report leaves out: {', '.join(left_out)}.")
    if not study.pairs:
        warnings.append(f"The study has no arm to compare with {study.control}, so there is no verdict.")
    return warnings


def _trained_on(key: str) -> Callable[[Result], Any]:
    return lambda result: (result.evaluation.get("trained_on") or {}).get(key)


_LEARNING_RATE: _Fact = ("learning rate", lambda result: result.values.get("learning_rate"), _RETRAIN)
_VOCAB_SIZE: _Fact = ("size of vocabulary", lambda result: result.values.get("vocab_size"), _RETRAIN)
_ORDERS: tuple[_Fact, ...] = (
    ("order of the training text", lambda result: result.order, _RETRAIN),
    ("order of the training text", _trained_on("order"), _RETRAIN),  # a run may have begun in another
)
_PRECISION: _Fact = ("precision", _trained_on("precision"), f"Set trainer.precision. {_RETRAIN}")
_LIKELIHOOD_FACTS: tuple[_Fact, ...] = (
    ("scoring rules", lambda result: result.evaluation["scoring_version"], _RESCORE),
    ("training text", _trained_on("corpus"), _RETRAIN),
    ("share of the training text", _trained_on("tuning"), _RETRAIN),
    ("validation text", lambda result: result.evaluation.get("text_digest"), _RETRAIN),
    ("stride", lambda result: result.evaluation.get("stride"), _RESCORE),
    ("length of windows", lambda result: result.evaluation.get("context_length"), _RESCORE),
)


def likelihood_mismatch(results: Sequence[Result]) -> str | None:
    """Return why the scores of a condition's finished runs cannot be compared, and the remedy, or None if they can."""
    for result in results:
        if result.flaw:
            return f"{result.flaw}. {_RETRAIN}"
        training, budget = result.evaluation.get("training") or {}, result.run.condition.budget
        if training.get("stopped_early"):
            return f"{result.run.name} stopped before it had used its {budget}. Take out early stopping. {_RETRAIN}"
        if training.get("extended"):
            return f"{result.run.name} was trained beyond its {budget}. Delete its folder, and run the study again."
    checks: list[tuple[Sequence[Result], Sequence[_Fact]]] = [(results, _LIKELIHOOD_FACTS)]
    checks.append(([result for result in results if _trained_on("precision")(result)], [_PRECISION]))
    checks += [
        (of_arm, [_LEARNING_RATE, _VOCAB_SIZE]) for of_arm in _grouped(results, lambda result: result.run.arm.name)
    ]
    of_seeds = _grouped(results, lambda result: result.run.seed - result.run.arm.seed_offset)
    checks += [(of_seed, _ORDERS) for of_seed in of_seeds]  # the order varies with the seed anyway
    return next(filter(None, (_mismatch(*check) for check in checks)), None)


def generation_mismatch(results: Sequence[Result]) -> str | None:
    """Return why the generations of a condition's finished runs cannot be compared, or None if they can."""
    generated = [result for result in results if result.evaluation.get("prompts_digest")]
    facts: list[_Fact] = [("prompts", lambda result: result.evaluation["prompts_digest"], _RESCORE)]
    names = {name for result in generated for name in result.evaluation.get("settings") or {}}
    facts += [_setting_fact(name) for name in sorted(names) if name not in (*_NOT_OF_THE_TEXT, "constraint")]
    return _mismatch(generated, facts)


def _setting_fact(name: str) -> _Fact:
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
