"""Write study files, and run folders with chosen scores, so that reports can be tested without training."""

import json

import yaml

from fz.study.running.records import write_record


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


def finish(run, bits_per_byte, *, prompt="def f():\n", text="    pass", unconstrained=None, **scores):
    """Leave what `fz fit` would for `run`."""
    write_record(run)
    evaluation = {
        "format_version": 1,
        "constraint": "grammar",
        "bits_per_byte": bits_per_byte,
        "char_ppl": 2**bits_per_byte,
        "token_loss": 3 + run.seed / 100,
        "chars_per_token": 4.0,
        "vocab_size": 4096,
        "num_chars": 50_000,
        "text_digest": "text",
        "prompts_digest": "prompts",
        "training": {"steps": 10, "chars_seen": 1000, "tokens_seen": 250, "seconds": 5.0},
    } | scores
    other = run.folder / "evaluations" / "constraint-none"
    other.mkdir(parents=True, exist_ok=True)
    (other / "evaluation.json").write_text(
        json.dumps({"format_version": 1, "constraint": "none"} | (unconstrained or {}))
    )
    (run.folder / "metrics.csv").write_text(
        "step,train/chars_seen,train/seconds,val/bits_per_byte\n"
        f"2,200,1,\n5,500,2.5,{bits_per_byte + 0.5}\n10,1000,5,{bits_per_byte}\n"
    )
    generation = {"prompt": prompt, "text": text, "stop_reason": "length", "malformed": False}
    (run.folder / "generations.jsonl").write_text(json.dumps(generation) + "\n")
    (run.folder / "evaluation.json").write_text(json.dumps(evaluation))
