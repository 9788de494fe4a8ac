"""The Task interface: one way to judge a model."""

import json
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from fz.data.evaluation_spans import EvaluationSpan, SplitName, scored_spans
from fz.data.mixture import AnyCorpus
from fz.data.overlap import UnseenText, items_in_training, unseen_text
from fz.data.staged.corpus import Corpus
from fz.errors import FzError
from fz.eval.results import ACCURACY, Evaluation, Figure
from fz.eval.settings import EvaluationSettings
from fz.eval.statistics import clustered_estimate
from fz.models.interface import Model
from fz.runtime import ranks
from fz.runtime.run_files import ITEMS
from fz.runtime.storage import digest
from fz.runtime.terminal import Progress
from fz.tokenizers.interface import TokenizerProtocol

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class HeldOutText:
    """The text that a model is judged on. Whatever a task takes from it is the same for every tokenizer.

    If it `is_own`, it is the validation split of the corpus that the model trained on. `trained` has the corpora of
    that training, if they are at hand.
    """

    corpus: AnyCorpus
    split: SplitName = "validation"
    max_chars: int | None = None
    is_own: bool = False
    trained: Sequence[Corpus] = ()

    @cached_property
    def unseen(self) -> UnseenText | None:
        """What is scored of a model's own text. Other text is scored whole."""
        return unseen_text(self.corpus, self.max_chars) if self.is_own else None

    def documents(self) -> Iterator[str]:
        """Yield its documents in a fixed order, with no cap."""
        return self.corpus.documents() if self.split == "all" else self.corpus.validation.documents()

    def were_trained_on(self, items: Sequence[str]) -> list[bool] | None:
        """Tell for each of a task's items whether the training text has it, if that can be known."""
        return ranks.on_first_rank(lambda: items_in_training(items, self.trained)) if self.trained else None

    def spans(self) -> Iterator[EvaluationSpan]:
        """Yield the sample of it that is scored, of at most `max_chars` characters."""
        return self.unseen.spans() if self.unseen else scored_spans(self.corpus, self.max_chars, self.split)


class Task(Protocol):
    """Takes a model and a tokenizer, and gives figures for each of some items.

    A new task is a subclass in a module of `fz/eval/tasks/`, with no arguments, which `--tasks NAME` then finds. Its
    `evaluate` makes the items from the text, and returns `score_items(self, items, score)`. Its figures then appear
    under `tasks` in `evaluation.json`, in the terminal, in a model card and in a study's report.

    Every process of a job calls `evaluate`, so each must make the same items. The model is ready for inference.

    Attributes:
        name: Its name in settings and results.
        figures: What it gives for each item, with labels and directions.
    """

    name: str
    figures: Sequence[Figure]

    @abstractmethod
    def evaluate(
        self, model: Model, tokenizer: TokenizerProtocol, text: HeldOutText, settings: EvaluationSettings
    ) -> Evaluation:
        """Return the figures over all items, and the files that hold each item's."""


def score_items(
    task: Task,
    items: Sequence[_Item],
    score: Callable[[Sequence[_Item]], Sequence[Mapping[str, float]]],
    batch_size: int = 64,
    **of_items: Any,
) -> Evaluation:
    """Share `items` out among the processes, and average what `score` gives: for each item, each figure by its key.

    `of_items` are the keywords of `summarize_items`.
    """
    rows = in_batches(f"Scoring {task.name}", items, "items", batch_size, lambda batch, _: score(batch))
    if len(rows) != len(items):
        raise FzError(f"The task {task.name} gives {len(rows):,} scores for {len(items):,} items.")
    return summarize_items(task, items, rows, **of_items)


def summarize_items(
    task: Task,
    items: Sequence[Any],
    rows: Sequence[Mapping[str, float]],
    *,
    clusters: Sequence[Any] | None = None,
    is_trained: Sequence[bool] | None = None,
) -> Evaluation:
    """Return a task's entry under `tasks`, and its lines of `tasks.jsonl`.

    Items that have one name in `clusters` are one draw in an interval. `is_trained` marks those that training read.
    """
    if not items:
        raise FzError(f"The task {task.name} finds no item in this text. Score more text, or leave the task out.")
    keys = [figure.key for figure in task.figures]
    values = np.array([[row[key] for key in keys] for row in rows], np.float64)
    if not np.isfinite(values).all():
        raise FzError(f"The task {task.name} gives no finite score for some of its items. Check the model's weights.")
    names = clusters if clusters and len(set(clusters)) > 1 else [None] * len(rows)
    numbers: dict[Any, int] = {}
    which = np.array(
        [numbers.setdefault((at,) if name is None else name, len(numbers)) for at, name in enumerate(names)]
    )

    def summary(kept: np.ndarray) -> dict[str, Any]:
        estimates = {
            figure.key: clustered_estimate(values[kept, column], which[kept], is_share=figure.is_share)
            for column, figure in enumerate(task.figures if kept.any() else ())
        }
        return {
            "num_items": int(kept.sum()),
            "num_clusters": len(set(which[kept])),
            **{key: estimate.value for key, estimate in estimates.items()},
            "intervals": {key: estimate.interval for key, estimate in estimates.items() if estimate.interval},
        }

    spelled = json.dumps(items, default=lambda item: getattr(item, "__dict__", None) or repr(item))
    scores = summary(np.ones(len(rows), bool))
    scores |= {"figures": list(map(asdict, task.figures)), "items_digest": digest(spelled)[:16]}
    scores |= {"interval": scores["intervals"].get(ACCURACY.key)} if ACCURACY.key in keys else {}
    scores["train_overlap_pct"] = None if is_trained is None else 100 * sum(is_trained) / len(rows)
    if is_trained is not None and any(is_trained):
        scores["without_overlap"] = summary(~np.array(is_trained))
    lines = [
        json.dumps({"task": task.name, "item": number, "cluster": cluster, **dict(zip(keys, row, strict=True))}) + "\n"
        for number, (cluster, row) in enumerate(zip(which.tolist(), values.tolist(), strict=True))
    ]
    return Evaluation(facts={"tasks": {task.name: scores}}, files={ITEMS: "".join(lines)})


def in_batches(
    stage: str, items: Sequence[_Item], unit: str, size: int, work: Callable[[Sequence[_Item], int], Sequence[_Result]]
) -> list[_Result]:
    """Let the processes take batches in turn, and give each all results. `work` also gets a batch's first index."""
    starts, own = range(0, len(items), size), {}
    with Progress(stage, len(items), unit, visible=ranks.rank() == 0) as progress:
        for start in starts[ranks.rank() :: ranks.world_size()]:
            own[start] = work(items[start : start + size], start)
            progress.update(min(start + size * ranks.world_size(), len(items)))
    batches = {start: batch for share in ranks.gather(own) for start, batch in share.items()}
    return [result for start in starts for result in batches[start]]
