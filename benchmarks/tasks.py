"""Scoring minimal pairs with distilgpt2, against lm-eval's own `hf` model in batches of 64."""

import os
import re
from pathlib import Path

from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM

from benchmarks.harness import PAIRS_VARIABLE, in_turn, prose, report, seconds
from fz.eval.interface import HeldOutText
from fz.eval.settings import EvaluationSettings
from fz.eval.tasks.built_in import misspelt
from fz.eval.tasks.files import FileTask
from fz.eval.tasks.questions import Question, QuestionTask
from fz.models.loading import open_model
from fz.runtime.devices import choose_accelerator

MODEL, NUM_PAIRS = "distilbert/distilgpt2", 6700


class _MadeUpPairs(QuestionTask):
    name = "pairs"

    def questions(self, text: HeldOutText | None) -> list[Question]:
        phrases = dict.fromkeys(re.findall(r"(?:[A-Za-z]+ ){5}[a-z]+", " ".join(prose())))
        return [Question("", [f"{phrase}.", f"{misspelt(phrase)}."]) for phrase in list(phrases)[:NUM_PAIRS]]


def run() -> None:
    path, device = os.environ.get(PAIRS_VARIABLE), choose_accelerator("auto")
    task, loaded = FileTask(Path(path)) if path else _MadeUpPairs(), open_model(MODEL)
    model, peer = loaded.ready_on(device), HFLM(MODEL, device=device, batch_size=64, dtype="float32")
    requests = [
        Instance("loglikelihood", {}, (own.context, text), 0) for own in task.questions(None) for text in own.choices
    ]

    def ours() -> None:
        with model.evaluating():
            task.evaluate(model, loaded.tokenizer, HeldOutText(None), EvaluationSettings())

    times = in_turn(lambda: seconds(ours), lambda: seconds(peer.loglikelihood, requests, True), repeats=1)
    report(f"time to score {len(requests) // 2:,} pairs, against lm-eval", *times, "s", at_most=1)
