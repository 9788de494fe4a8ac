"""Write study files, and run folders with chosen scores, so that reports can be tested without training."""

import json
import math
from pathlib import Path

import yaml

from fz.study.records import write_record

FIXTURES = Path(__file__).parents[1] / "fixtures"
TRAINED_ON = {"corpus": "text", "order": "blocks", "precision": "32-true", "tuning": False}


def write_study(folder, **entries):
    """Write a study file and its base config into `folder`, and return the study file's path."""
    (folder / "base.yaml").write_text("model: {dropout: 0.1}\ntrainer: {max_steps: 7}\n")
    study = {
        "base": "base.yaml",
        "sources": ["python-stdlib"],
        "codecs": ["baseline", "paper"],
        "seeds": [1, 2, 3],
        "budget": {"chars": 1000},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study | entries))
    return str(folder / "study.yaml")


def finish(run, bits_per_byte, *, prompt="def f():\n", text="    pass", unconstrained=None, documents=None, **scores):
    """Leave what `fz fit` would for `run`. `documents` are each one's bits per byte, less the run's."""
    write_record(run)
    budget = run.condition.budget
    training = {"steps": 10, "chars_seen": 1000, "tokens_seen": 250, "flops": 1e9, "seconds": 5.0}
    evaluation = {
        "format_version": 1,
        "scoring_version": 2,
        "split": "tuning" if run.is_trial else "validation",
        "constraint": "grammar",
        "bits_per_byte": bits_per_byte,
        "char_ppl": 2**bits_per_byte,
        "token_loss": 3 + run.seed / 100,
        "chars_per_token": 4.0,
        "vocab_size": 4096,
        "num_chars": 50_000,
        "num_bytes": 50_000,
        "text_digest": "text",
        "prompts_digest": "prompts",
        "trained_on": TRAINED_ON,
        "training": training | ({"flops": budget.amount} if budget.unit == "flops" else {}),
    } | scores
    other = run.folder / "evaluations" / "constraint-none"
    other.mkdir(parents=True, exist_ok=True)
    (other / "evaluation.json").write_text(
        json.dumps({"format_version": 1, "constraint": "none"} | (unconstrained or {}))
    )
    curve = [f"{step},{100 * step},{step / 2},{bits_per_byte + (10 - step) / 10}\n" for step in (4, 6, 8, 10)]
    (run.folder / "metrics.csv").write_text(
        "step,train/chars_seen,train/seconds,val/bits_per_byte\n2,200,1,\n" + "".join(curve)
    )
    places = [
        f"{document},1000,{1000 * (bits_per_byte + excess) * math.log(2)}\n"
        for document, excess in enumerate([0] * 10 if documents is None else documents)
    ]
    (run.folder / "places.csv").write_text("cluster,bytes,nll_nats\n" + "".join(places))
    generation = {"prompt": prompt, "text": text, "stop_reason": "length", "malformed": False}
    (run.folder / "generations.jsonl").write_text(json.dumps(generation) + "\n")
    (run.folder / "evaluation.json").write_text(json.dumps(evaluation))


def attempts(folder):
    """Return how often the scripted `fz fit` was started for each run."""
    return {
        f"{path.parent.parent.name}/{path.parent.name}": len(path.read_text()) for path in folder.glob("*/*/*/attempts")
    }
