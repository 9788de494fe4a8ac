"""Plan a study for the time at hand: time this machine, and choose the model, a run's compute and what to tune."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from fz.errors import FzError
from fz.runtime.formatting import duration, listed
from fz.study.cost import later_trials, run_seconds, time_steps
from fz.study.plan import LEARNING_RATE, VOCAB_SIZE, Study, StudyRun
from fz.train.settings import DIMENSIONS

_AIM = 0.88  # of the time, since tuning may take more trials than expected
_EXTENSIONS = 1.5  # the trials beyond its lists that an arm is expected to add
_SHORT_SECONDS = 150  # a run with less has no time for more than its size and its score
_SHORT = {
    "data.max_validation_chars": 200_000,
    "data.max_tokenizer_chars": 4_000_000,
    "trainer.limit_val_batches": 0,
    "evaluation.both_constraints": False,
}
_FEWEST_STEPS, _MOST_SEEDS = 50, 10
_TEXT_SHARE = 0.85  # at another size of vocabulary an arm reads more than at the one that is timed
_TOKENS_A_WEIGHT = 10
_ENTRIES_A_CHANNEL = 32
_SHAPE = (*DIMENSIONS, "data.context_length", "data.global_batch_size")
_MODELS = (  # in the order of `_SHAPE`
    (3, 128, 2, 128, 8),
    (4, 192, 3, 256, 8),
    (4, 256, 4, 256, 16),
    (6, 384, 6, 512, 16),
    (8, 512, 8, 512, 64),
    (12, 768, 12, 1024, 64),
    (24, 1024, 16, 1024, 256),
)

Plan = dict[str, Any]


class _Demand(NamedTuple):
    """What a study takes, as straight lines in a run's FLOPs: seconds on one device with none, and for each."""

    trials: tuple[float, float]
    seed: tuple[float, float]
    fewest_flops: float
    flops_in_a_pass: float

    def seconds(self, flops: float, num_seeds: int) -> float:
        return sum(
            count * (fixed + slope * flops) for count, (fixed, slope) in ((1, self.trials), (num_seeds, self.seed))
        )

    def flops_within(self, seconds: float, num_seeds: int) -> float:
        return (seconds - self.seconds(0, num_seeds)) / (self.trials[1] + num_seeds * self.seed[1])


def make_plan(load: Callable[[Plan | None], Study], hours: float, devices: int, *, may_add_seeds: bool) -> Plan:
    """Return the entries that fit a study into `hours`, this planning included. `load` gives it under a plan."""
    study = load(None)
    if "scales" in study.definition:
        raise FzError("--hours plans one scale, and this study has `scales`. Leave one of them out.")
    chars = {condition.name: _training_chars(study.first_runs, condition.name) for condition in study.conditions}
    deadline, seeds, first = time.monotonic() + _AIM * 3600 * hours, list(study.seeds), study.conditions[0]
    is_short = 3600 * hours * devices / len(study.tasks) < 1.5 * _SHORT_SECONDS
    stated = {name for source in study.definition["sources"] for name in source["settings"]}
    has_model = first.init_from or stated & {"model.size", *DIMENSIONS}
    model: tuple[int, ...] = () if has_model else _MODELS[0]
    while True:
        settings = {name: value for name, value in zip(_SHAPE, model, strict=False) if name not in stated}
        tune: dict[str, Any] = {LEARNING_RATE: list(first.rates), VOCAB_SIZE: list(first.sizes)}
        if first.sizes and model:
            middle = round(_ENTRIES_A_CHANNEL * model[1], -3)
            tune[VOCAB_SIZE] = [middle // 2, middle, 2 * middle]
        if first.sizes and is_short:
            del tune[LEARNING_RATE]
        plan: Plan = {"hours": hours, "budget": {"flops": 1e13}, "seeds": seeds}
        plan["tune"] = {name: values for name, values in tune.items() if values} or None
        plan["settings"] = settings | (_SHORT if is_short else {})
        if is_short and study.primary == Study.primary:
            plan["settings"]["evaluation.tasks"] = None
        demand = _demand(load(plan), devices, chars)
        seconds = (deadline - time.monotonic()) * devices
        flops = min(demand.flops_within(seconds, len(seeds)), demand.flops_in_a_pass)
        larger = [own for own in _MODELS if model and own[1] > model[1] and _flops_worth(own) <= flops]
        if not larger:
            break
        model = larger[-1]
    if flops < demand.fewest_flops:
        if flops == demand.flops_in_a_pass:
            raise FzError(f"The text lasts a run for fewer than {_FEWEST_STEPS} steps. Add text, or leave out --hours.")
        needed = hours + (demand.seconds(demand.fewest_flops, len(seeds)) - seconds) / devices / _AIM / 3600
        raise FzError(
            f"This study needs at least --hours {math.ceil(100 * needed) / 100:g} on this machine. "
            "Give it that, or fewer --codecs."
        )
    is_limited_by_text = flops == demand.flops_in_a_pass
    while may_add_seeds and len(seeds) < _MOST_SEEDS and demand.seconds(flops, len(seeds) + 1) <= seconds:
        seeds = plan["seeds"] = [*seeds, max(seeds) + 1]
    expected = round(demand.seconds(flops, len(seeds)) / devices)
    return plan | {
        "budget": {"flops": float(f"{flops:.3g}")},
        "seconds": expected,
        "limited_by_text": is_limited_by_text,
    }


def _flops_worth(model: tuple[int, ...]) -> float:
    """Return the least compute at which a model is worth its size."""
    weights = 12 * model[0] * model[1] ** 2
    return 6 * _TOKENS_A_WEIGHT * weights**2


def _training_chars(runs: list[StudyRun], condition: str) -> float:
    """Stage a source, and return the characters that a trial has to train on, which are fewer than a seed's."""
    from fz.data.datamodule import TextDataModule
    from fz.data.summary import chars_in_a_pass

    run = next(run for run in runs if run.condition.name == condition)
    return chars_in_a_pass(TextDataModule.of(replace(run.describe().data, tuning=run.is_tuned)).corpus)


def _demand(study: Study, devices: int, chars: Mapping[str, float]) -> _Demand:
    trials, seed, fewest, most = [0.0, 0.0], [0.0, 0.0], 0.0, math.inf
    for run in study.first_runs:
        settings = replace(run, vocab_size=run.sizes[len(run.sizes) // 2] if run.sizes else None).describe()
        cost, flops = time_steps(settings, devices), run.condition.budget.amount
        count = (len(run.first_trials) + later_trials(run) + _EXTENSIONS) * run.is_tuned
        idle, busy = (run_seconds(settings, replace(cost, steps=steps)) for steps in (0, cost.steps))
        for line, times, at in ((trials, count, 0), (seed, 1, 1)):
            line[0] += times * idle[at]
            line[1] += times * (busy[at] - idle[at]) / flops
        step_chars = settings.data.global_batch_size * settings.data.context_length * cost.chars_per_token
        fewest = max(fewest, _FEWEST_STEPS * flops / cost.steps)
        most = min(most, _TEXT_SHARE * chars[run.condition.name] / step_chars * flops / cost.steps)
    return _Demand((trials[0], trials[1]), (seed[0], seed[1]), fewest, most)


def plan_sentence(study: Study, devices: int) -> str:
    """Say what a study's plan is."""
    plan, first = study.definition["plan"], study.conditions[0]
    layers, width, _ = first.settings.model.dimensions()
    model = first.init_from or f"a model of {layers} layers of width {width}"
    lists = {"vocabularies": first.sizes, "learning rates": first.rates}
    tuned = [f"the {name} {', '.join(f'{value:g}' for value in own)}" for name, own in lists.items() if own]
    return (
        f"The plan for --hours {plan['hours']:g}: {model}, {first.budget} a run, {len(study.seeds)} seeds, and "
        f"{devices} run(s) at once.{f' Each arm first tries {listed(tuned)}.' * bool(tuned)} "
        f"In all, that takes about {duration(plan['seconds'])}."
    ) + " A longer run would repeat text: more text would put the time to better use." * plan["limited_by_text"]
