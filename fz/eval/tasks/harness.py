"""Any task of lm-eval (Gao et al., 2024), over fz's scoring by text. lm-eval makes the items and judges the answers."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any

from fz.errors import FzError
from fz.eval.continuations import ContinuationScorer
from fz.eval.interface import HeldOutText, Task, in_batches, summarize_items
from fz.eval.likelihood import score_documents
from fz.eval.results import ACCURACY, ANSWER_BITS, Evaluation, Figure
from fz.eval.settings import EvaluationSettings
from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models.interface import Model
from fz.tokenizers.interface import TokenizerProtocol

INSTALL = "Tasks of lm-eval need the extra `tasks`: run `pip install lm-eval`."
_BATCH_REQUESTS = 512
_NEW_TOKENS = 256  # lm-eval's own default


def has_task(name: str) -> bool:
    """Tell whether lm-eval is installed and knows a task, a group or a tag of this name."""
    return find_spec("lm_eval") is not None and name in _manager(None).all_tasks


@cache
def _manager(folder: Path | None) -> Any:
    from lm_eval.tasks import TaskManager

    return TaskManager(include_path=folder and str(folder), include_defaults=not folder)


class HarnessTask(Task):
    """A task, group or tag of lm-eval, by its name or its YAML file. A group's items are pooled."""

    def __init__(self, given: str) -> None:
        if find_spec("lm_eval") is None:
            raise FzError(INSTALL)
        path = Path(given).expanduser()
        self.name, self._folder, self._given = given, None, given
        if path.suffix in (".yaml", ".yml"):
            self.name, self._folder, self._given = path.stem, path.resolve().parent, str(path)

    def evaluate(
        self, model: Model, tokenizer: TokenizerProtocol, text: HeldOutText, settings: EvaluationSettings
    ) -> Evaluation:
        from lm_eval import simple_evaluate

        adapter = harness_model(model, tokenizer, f"Scoring {self.name}")
        with _explained(self.name):
            found = simple_evaluate(
                adapter, tasks=[self._given], task_manager=_manager(self._folder), bootstrap_iters=0
            )
        samples = [(task, sample) for task, own in sorted(found["samples"].items()) for sample in own]
        merged: dict[tuple[str, int], dict[str, float]] = {}  # a task with several filters lists an item for each
        for task, sample in samples:
            merged.setdefault((task, sample["doc_id"]), {}).update(_figures(sample))
        rows = list(merged.values())
        keys = [key for key in (rows[0] if rows else ()) if all(key in row for row in rows)]
        better = {key: value for own in found["higher_is_better"].values() for key, value in own.items()}
        self.figures = [_figure(key, better) for key in keys if key != "chance_pct"]
        chance = sum(row["chance_pct"] for row in rows) / len(rows) if "chance_pct" in keys else None
        result = summarize_items(self, [sample["doc_hash"] for _, sample in samples], rows, chance_pct=chance)
        result.facts["tasks"][self.name]["lm_eval"] = {
            task: {key: float(value) for key, value in own.items() if isinstance(value, Real) and math.isfinite(value)}
            for task, own in found["results"].items()
        }
        return result


def _figures(sample: dict[str, Any]) -> dict[str, float]:
    """Return each metric that is a number for one item, and the bits of its right answer if it ranks answers."""
    suffix = "" if sample["filter"] == "none" else f",{sample['filter']}"
    row = {name + suffix: float(sample[name]) for name in sample["metrics"] if isinstance(sample[name], Real)}
    row.pop("perplexity", None)  # of one item, it is the log-probability
    answers = sample["filtered_resps"]
    if "acc" in row and isinstance(answers[0], tuple | list):
        row = {ACCURACY.key: row.pop("acc"), **row, "chance_pct": 0.0}
        gold: int | None = 0
        if len(answers) > 1:
            texts = [continuation.strip() for _, continuation in sample["arguments"]]
            target, count = str(sample["target"]).strip(), len(answers) // (1 + ("acc_mutual_info" in row))
            is_index = not isinstance(sample["target"], str) or (target.isdecimal() and target not in texts)
            named = list(map(str, range(count))) if is_index else texts
            gold, row["chance_pct"] = named.index(target) if named.count(target) == 1 else None, 100 / count
        if gold is not None:
            row[ANSWER_BITS.key] = -answers[gold][0] / math.log(2)
    return row


def _figure(key: str, higher_is_better: dict[str, bool | None]) -> Figure:
    if own := {figure.key: figure for figure in (ACCURACY, ANSWER_BITS)}.get(key):
        return own
    direction = higher_is_better.get(key.partition(",")[0])
    return Figure(key, key, 4, None if direction is None else "higher" if direction else "lower")


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Keep lm-eval's logs and bars to itself, and its errors to one line."""
    logger = logging.getLogger("lm_eval")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    except FzError:
        raise
    except Exception as error:  # lm-eval, `datasets` and the task's own code each have their kinds
        cause = str(error).strip().partition("\n")[0]
        raise FzError(f"lm-eval cannot run {name} ({type(error).__name__}: {cause}). Check the task.") from error
    finally:
        logger.setLevel(level)


def harness_model(model: Model, tokenizer: TokenizerProtocol, stage: str = "Scoring") -> Any:
    """Return a model as lm-eval knows one. In a job, each process asks for all requests and answers its share."""
    from lm_eval.api.model import LM

    scorer = ContinuationScorer(model, tokenizer)

    def answer(requests: Sequence[Any], work: Any, size: int = _BATCH_REQUESTS) -> list[Any]:
        return in_batches(stage, [request.args for request in requests], "requests", size, lambda batch, _: work(batch))

    def generate(prompt: str, options: dict[str, Any]) -> str:
        if options.get("do_sample"):
            raise FzError(
                "This task of lm-eval samples its answers, and fz's adapter decodes greedily. Choose another."
            )
        count = min(int(options.get("max_gen_toks", _NEW_TOKENS)), model.context_length // 2)
        while len(tokenizer.encode(prompt)) + count >= model.context_length and prompt:
            prompt = prompt[len(prompt) // 20 + 1 :]
        text = Generator(model, tokenizer, Decoding(max_new_tokens=count)).generate([prompt])[0].text
        until = options.get("until") or []
        for stop in filter(None, [until] if isinstance(until, str) else until):
            text = text.partition(stop)[0]
        return text

    class Adapter(LM):
        def loglikelihood(self, requests: Sequence[Any]) -> list[tuple[float, bool]]:
            return list(map(tuple, answer(requests, lambda pairs: scorer.score(pairs, greedy=True))))

        def loglikelihood_rolling(self, requests: Sequence[Any]) -> list[float]:
            scores = answer(requests, lambda batch: score_documents(model, tokenizer, [text for (text,) in batch]))
            return [-score.nll_nats for score in scores]

        def generate_until(self, requests: Sequence[Any]) -> list[str]:
            return answer(requests, lambda batch: [generate(*arguments) for arguments in batch], size=1)

    return Adapter()
