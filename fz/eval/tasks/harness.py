"""Any task of lm-eval (Gao et al., 2024), on its own data or on a file. lm-eval makes the items and judges them."""

import logging
import math
import random
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import cache
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any

from fz.data.sources.context import disk_entry
from fz.data.sources.rows import unpacked
from fz.errors import FzError
from fz.eval.interface import HeldOutText, Task, summarize_items
from fz.eval.results import ACCURACY, ACCURACY_NORM, ANSWER_BITS, CHANCE, Evaluation, Figure
from fz.eval.settings import EvaluationSettings, task_name
from fz.eval.tasks.files import read_items
from fz.eval.tasks.harness_model import harness_model
from fz.eval.tasks.questions import ranking_figures
from fz.models.interface import Model
from fz.tokenizers.interface import TokenizerProtocol

INSTALL = "Tasks of lm-eval need the extra `tasks`: run `pip install lm-eval`."
_SEED, _FEWSHOT_SEED = 0, 1234  # lm-eval's own
_USUAL_COLUMNS = ("text", "question", "goal", "sentence", "premise", "ctx", "label", "answer")
_OWN_FIGURES = {figure.key: figure for figure in (ACCURACY, ACCURACY_NORM, CHANCE, ANSWER_BITS)}


def has_task(name: str) -> bool:
    """Tell whether lm-eval is installed and knows a task, a group or a tag of this name."""
    return find_spec("lm_eval") is not None and name in _manager(None).all_tasks


@cache
def _manager(folder: Path | None) -> Any:
    from lm_eval.tasks import TaskManager

    return TaskManager(include_path=folder and str(folder), include_defaults=not folder)


class HarnessTask(Task):
    """A task, group or tag of lm-eval, by its name or its YAML file. A group's items are pooled.

    With a `file`, that holds the items, in the columns of the task's own dataset.
    """

    def __init__(self, given: str, file: Path | None = None) -> None:
        if find_spec("lm_eval") is None:
            raise FzError(INSTALL)
        path = Path(given).expanduser()
        self.name, is_file = task_name(given), path.suffix in (".yaml", ".yml")
        self._folder, self._given = path.resolve().parent if is_file else None, str(path) if is_file else given
        with _explained(self.name):
            self._on_file = file and _load_on_file(given, file)

    def evaluate(
        self, model: Model, tokenizer: TokenizerProtocol, text: HeldOutText, settings: EvaluationSettings
    ) -> Evaluation:
        from lm_eval import evaluate

        with _explained(self.name):
            loaded = self._on_file or _manager(self._folder).load([self._given])
            for task in loaded["tasks"].values():  # a task that is defined with 0 examples keeps that, as in lm-eval
                stated = task.get_config("num_fewshot")
                count = stated if settings.num_fewshot is None or stated == 0 else settings.num_fewshot
                task.set_config("num_fewshot", count or 0)
                task.set_fewshot_seed(_FEWSHOT_SEED)
            adapter = harness_model(model, tokenizer, f"Scoring {self.name}", settings)
            found = evaluate(adapter, loaded, limit=settings.limit, bootstrap_iters=0)
        items: dict[tuple[str, int], dict[str, Any]] = {}  # a task with several filters lists an item for each
        for name, samples in sorted(found["samples"].items()):
            for sample in samples:
                item = items.setdefault((name, sample["doc_id"]), {"row": {}, "id": [sample["prompt_hash"]]})
                item["text"], row = _judged(loaded["tasks"][name], sample)
                item["row"] |= row
                item["id"].append(sample["doc_hash"])
        rows = [item["row"] for item in items.values()]
        better = {key: value for own in found["higher_is_better"].values() for key, value in own.items()}
        self.figures = [_figure(key, better) for key in (rows[0] if rows else ()) if all(key in row for row in rows)]
        is_trained = text.were_trained_on([item["text"] for item in items.values()])
        ids, clusters = [item["id"] for item in items.values()], [name for name, _ in items]
        result = summarize_items(self, ids, rows, clusters=clusters, is_trained=is_trained)
        result.facts["tasks"][self.name]["lm_eval"] = {
            task: {key: float(value) for key, value in own.items() if isinstance(value, Real) and math.isfinite(value)}
            for task, own in found["results"].items()
        }
        return result


def _load_on_file(name: str, path: Path) -> Any:
    """Return the tasks under `name` with the rows of a file. Examples for few-shot prompts are its other rows."""
    from datasets import Dataset, DatasetDict

    has_only_text = disk_entry(path).suffix in (".csv", ".tsv", ".tab")
    rows = [_plain(row, where, has_only_text) for where, row in read_items(path, _USUAL_COLUMNS)]
    index = _manager(None).task_index
    subsets = {leaf: (index[leaf].cfg or {}).get("dataset_name") for leaf in _leaves(name)}
    column = next((key for key, cell in rows[0].items() if cell and cell in subsets.values()), None)
    if len(subsets) > 1 and column is None:
        raise FzError(
            f"{name} has several tasks, and no column of {path} tells them apart. Name one, such as {min(subsets)}."
        )
    shares = {leaf: [row for row in rows if not column or row.get(column) == own] for leaf, own in subsets.items()}
    if (left := len(rows) - sum(map(len, shares.values()))) > 0:
        raise FzError(f"{left:,} rows of {path} have a {column} that is no part of {name}. Give it only its own rows.")

    def load() -> Any:
        splits = {"test_split": "test", "fewshot_split": "test", "training_split": None, "validation_split": None}
        tasks = [
            {"task": leaf, "fewshot_config": None, **splits}
            | {"custom_dataset": lambda own=own, **_: DatasetDict(test=Dataset.from_list(own))}
            for leaf, own in shares.items()
            if own
        ]
        return _manager(None).load([{"group": f"{name}_on_a_file", "task": tasks}]) | {"groups": {}, "group_map": {}}

    loaded = load()
    task = next(iter(loaded["tasks"].values()))
    target = task.config.doc_to_target
    spelled = [row for row in rows if isinstance(row.get(target), str) and row[target].isdecimal()]
    if task.config.output_type != "multiple_choice" or not spelled:
        return loaded
    for row in spelled:  # as in a CSV; lm-eval would look for such an index among the choices' texts
        row[target] = int(row[target])
    return load()


def _leaves(name: str) -> list[str]:
    entry = _manager(None).task_index[name]
    if entry.kind.name not in ("TAG", "GROUP"):
        return [name]
    members = sorted(entry.tags) if entry.kind.name == "TAG" else entry.cfg["task"]
    return [leaf for own in members for leaf in _leaves(own if isinstance(own, str) else own["task"])]


def _plain(row: Any, where: str, has_only_text: bool) -> dict[str, Any]:
    """Return a row with the values that the dataset would have. A CSV spells its lists and objects."""

    def value(cell: Any) -> Any:
        if isinstance(cell, dict):
            return {key: value(inner) for key, inner in cell.items()}
        return list(map(value, cell)) if isinstance(cell, list) else int(cell) if isinstance(cell, Decimal) else cell

    if not isinstance(row, dict):
        raise FzError(f"{where} is no object with the task's columns. Correct it.")
    return value({key: unpacked(cell) if has_only_text else cell for key, cell in row.items()})


def _judged(task: Any, sample: dict[str, Any]) -> tuple[str, dict[str, float]]:
    """Return an item's text with its right answer, and each figure that is a number for one item."""
    suffix = "" if sample["filter"] == "none" else f",{sample['filter']}"
    row = {name + suffix: float(sample[name]) for name in sample["metrics"] if isinstance(sample[name], Real)}
    row.pop("perplexity", None)  # of one item, it is the log-probability
    answers, requests, kind = sample["filtered_resps"], sample["arguments"], task.config.output_type
    if kind == "generate_until":
        return f"{requests[0][0]} {sample['target']}", row
    if kind == "loglikelihood_rolling":
        return requests[0][0], row | {ANSWER_BITS.key: -answers[0] / math.log(2)}
    if kind == "loglikelihood":
        own = {ACCURACY.key: answers[0][1], CHANCE.key: 0.0, ANSWER_BITS.key: -answers[0][0] / math.log(2)}
        return "".join(requests[0]), own | {key: value for key, value in row.items() if key != "acc"}
    choices = task.doc_to_choice(sample["doc"])
    gold = (task.doc_to_text if task.multiple_input else task.doc_to_target)(sample["doc"])
    gold = choices.index(gold) if isinstance(gold, str) and gold in choices else gold
    if isinstance(gold, list) or "acc" not in row:  # the task has several right answers, or a rule of its own
        return requests[0][0], row
    if gold not in range(len(choices)):
        raise FzError(
            f"An item of {task.task_name} has {gold!r:.40} for its right answer. Give items with their labels."
        )
    scores, texts = [score for score, _ in answers[: len(choices)]], [text for _, text in requests[: len(choices)]]
    del row["acc"]
    return "".join(requests[gold]), ranking_figures(scores, texts, gold) | row


def _figure(key: str, higher_is_better: dict[str, bool | None]) -> Figure:
    direction = higher_is_better.get(key.partition(",")[0])
    return _OWN_FIGURES.get(key) or Figure(
        key, key, 4, None if direction is None else "higher" if direction else "lower"
    )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Keep lm-eval's logs to itself and its errors to one line, and seed what its tasks draw."""
    logger, state = logging.getLogger("lm_eval"), random.getstate()
    level = logger.level
    logger.setLevel(logging.ERROR)
    random.seed(_SEED)
    try:
        yield
    except FzError:
        raise
    except Exception as error:  # lm-eval, `datasets` and the task's own code each have their kinds
        cause = str(error).strip().partition("\n")[0]
        raise FzError(
            f"lm-eval cannot run {name} ({type(error).__name__}: {cause}). Check the task, and that its items have "
            "the columns of its dataset on the hub."
        ) from error
    finally:
        logger.setLevel(level)
        random.setstate(state)
