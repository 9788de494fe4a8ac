"""Plan a study for the time at hand: time this machine, and choose the model, a run's compute and what to tune."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fz.errors import FzError
from fz.runtime.formatting import duration, listed
from fz.study.cost import later_trials, run_seconds, time_steps
from fz.study.plan import LEARNING_RATE, VOCAB_SIZE, Study, StudyRun
from fz.train.settings import DIMENSIONS

_AIM = 0.88  # of the time, since tuning may take more trials than expected
_EXTENSIONS = 1.5  # the trials beyond its lists that an arm is expected to add
_SHORT_SECONDS = 150  # a run with less has no time for more than its size and its score
_SHORT = {"trainer.limit_val_batches": 0, "evaluation.both_constraints": False}
_CHARS_A_SECOND = {"max_validation_chars": 4000, "max_tokenizer_chars": 100_000}  # of a run, at most
_FEWEST_STEPS, _MOST_SEEDS = 50, 10
_TEXT_SHARE = 0.85  # at another size of vocabulary an arm reads more than at the one that is timed
_TOKENS_A_WEIGHT = 10
_SHAPE = (*DIMENSIONS, "data.context_length", "data.global_batch_size")
_MODELS = (  # in the order of `_SHAPE`
    (3, 128, 2, 256, 4),
    (4, 192, 3, 256, 8),
    (4, 256, 4, 256, 16),
    (6, 384, 6, 512, 16),
    (8, 512, 8, 512, 64),
    (12, 768, 12, 1024, 64),
    (24, 1024, 16, 1024, 256),
)

Plan = dict[str, Any]


class _Demand(NamedTuple):
    """The seconds of all trials, and of one seed of each arm: those without training, and those for a FLOP a run."""

    fixed: np.ndarray
    slopes: np.ndarray
    fewest_flops: float
    flops_in_a_pass: float

    def seconds(self, flops: float, num_seeds: int) -> float:
        return float((self.fixed + self.slopes * flops) @ [1, num_seeds])

    def flops_within(self, seconds: float, num_seeds: int) -> float:
        return (seconds - self.seconds(0, num_seeds)) / float(self.slopes @ [1, num_seeds])


def plan_basis(study: Study, hours: float) -> Plan:
    """Return the entries of a plan that say what it was made for."""
    sources = {condition.name: condition.location for condition in study.conditions}
    return {"hours": hours, "sources": sources, "arms": [arm.name for arm in study.arms]}


def make_plan(load: Callable[[Plan | None], Study], hours: float, devices: int, *, may_add_seeds: bool) -> Plan:
    """Return the entries that fit a study into `hours`, this planning included. `load` gives it under a plan."""
    study = load(None)
    if "scales" in study.definition:
        raise FzError("--hours plans one scale, and this study has `scales`. Leave one of them out.")
    if "plan" in study.definition:
        raise FzError(
            "This study file holds the choices of an earlier plan. Give --config the study that it came from."
        )
    one_of_each = {run.condition.name: run for run in sorted(study.first_runs, key=lambda run: run.is_tuned)}
    chars_in_a_pass = {name: _training_chars(run) for name, run in one_of_each.items()}
    deadline, seeds = time.monotonic() + _AIM * 3600 * hours, list(study.seeds)
    stated = {name for source in study.definition["sources"] for name in source["settings"]}
    has_model = study.conditions[0].init_from or stated & {"model.size", *DIMENSIONS}
    model: tuple[int, ...] = () if has_model else _MODELS[0]
    while True:
        plan = plan_basis(study, hours) | {"devices": devices, "budget": {"flops": 1e13}, "seeds": seeds}
        plan |= _choices(study, model, stated, 3600 * hours * devices)
        demand = _demand(load(plan), devices, chars_in_a_pass)
        seconds = (deadline - time.monotonic()) * devices
        flops = min(demand.flops_within(seconds, len(seeds)), demand.flops_in_a_pass)
        larger = [own for own in _MODELS if model and own[1] > model[1] and _flops_worth(own) <= flops]
        if not larger:
            break
        model = larger[-1]
    is_limited_by_text = flops == demand.flops_in_a_pass
    if flops < demand.fewest_flops and is_limited_by_text:
        raise FzError(f"The text lasts a run for fewer than {_FEWEST_STEPS} steps. Add text, or leave out --hours.")
    if flops < demand.fewest_flops:
        needed = hours + (demand.seconds(demand.fewest_flops, len(seeds)) - seconds) / devices / _AIM / 3600
        raise FzError(
            f"This study needs about --hours {math.ceil(110 * needed) / 100:g} on this machine, or more. "
            "Give it that, or fewer --codecs."
        )
    while may_add_seeds and len(seeds) < _MOST_SEEDS and demand.seconds(flops, len(seeds) + 1) <= seconds:
        seeds = [*seeds, max(seeds) + 1]
    plan |= {"budget": {"flops": float(f"{flops:.3g}")}, "seeds": seeds, "limited_by_text": is_limited_by_text}
    return plan | {"seconds": round(demand.seconds(flops, len(seeds)) / devices)}


def _choices(study: Study, model: tuple[int, ...], stated: set[str], seconds: float) -> Plan:
    """Return the `settings` and the `tune` that go with a model, and with the seconds of all devices together."""
    first, each = study.conditions[0], seconds / (len(study.runs) + sum(map(_num_trials, study.first_runs)))
    settings: dict[str, Any] = {name: value for name, value in zip(_SHAPE, model, strict=False) if name not in stated}
    for name, rate in _CHARS_A_SECOND.items():
        if (most := max(int(round(rate * each, -4)), 10_000)) < (getattr(first.settings.data, name) or math.inf):
            settings[f"data.{name}"] = most
    tune: dict[str, Any] = {LEARNING_RATE: list(first.rates), VOCAB_SIZE: list(first.sizes)}
    if model:
        tune[VOCAB_SIZE] = [size * model[1] // _MODELS[0][1] for size in first.sizes]
    if each < _SHORT_SECONDS:
        settings |= _SHORT | ({"evaluation.tasks": None} if study.primary == Study.primary else {})
        tune |= {LEARNING_RATE: None} if first.sizes else {}
    return {"settings": settings, "tune": {name: values for name, values in tune.items() if values} or None}


def _num_trials(run: StudyRun) -> float:
    return (len(run.first_trials) + later_trials(run) + _EXTENSIONS) * run.is_tuned


def _flops_worth(model: tuple[int, ...]) -> float:
    """Return the least compute at which a model is worth its size."""
    weights = 12 * model[0] * model[1] ** 2
    return 6 * _TOKENS_A_WEIGHT * weights**2


def _training_chars(run: StudyRun) -> float:
    """Stage a run's text, and return the characters that a trial has to train on, which are fewer than a seed's."""
    from fz.data.datamodule import TextDataModule
    from fz.data.summary import chars_in_a_pass

    return chars_in_a_pass(TextDataModule.of(replace(run.describe().data, tuning=run.is_tuned)).corpus)


def _demand(study: Study, devices: int, chars_in_a_pass: Mapping[str, float]) -> _Demand:
    fixed, slopes, fewest, most = np.zeros(2), np.zeros(2), 0.0, math.inf
    for run in study.first_runs:
        settings = replace(run, vocab_size=run.middle_size).describe()
        cost, flops = time_steps(settings, devices, may_download=True), run.condition.budget.amount
        counts = np.array([_num_trials(run), 1])
        idle, busy = (counts * run_seconds(settings, replace(cost, steps=steps)) for steps in (0, cost.steps))
        fixed, slopes = fixed + idle, slopes + (busy - idle) / flops
        step_chars = settings.data.global_batch_size * settings.data.context_length * cost.chars_per_token
        fewest = max(fewest, _FEWEST_STEPS * flops / cost.steps)
        most = min(most, _TEXT_SHARE * chars_in_a_pass[run.condition.name] / step_chars * flops / cost.steps)
    return _Demand(fixed, slopes, fewest, most)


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
