"""Each check of `recipes.py` on each kind of export. One process runs them all, because its imports are slow."""

import json
import re
import sys
from pathlib import Path

import pytest
import torch
from commands import fit_arguments, run_process
from samples import HARD_TEXTS, PRESETS

from fz.cli import main
from fz.models import load_model

SCRIPT = Path(__file__).with_name("recipes.py")
STOCK_CHECK = "as_a_stock_tokenizer_it_streams_stops_and_pads"
CHECKS = [name for name in re.findall(r"^def check_(\w+)", SCRIPT.read_text(), re.MULTILINE) if name != STOCK_CHECK]
FOR_EACH_PRESET = [name for name in CHECKS if re.search("logits|stream|stop_strings|healing|offsets|sampling", name)]
PLAN = {
    **{(codec, "gpt2"): FOR_EACH_PRESET for codec in PRESETS},
    **{(codec, "gpt2"): [*FOR_EACH_PRESET, STOCK_CHECK] for codec in ("baseline", "phrases")},
    **{(codec, architecture): CHECKS for codec in ("paper", "dense") for architecture in ("gpt2", "modern")},
}


@pytest.fixture(scope="module")
def failures(corpus_file, tmp_path_factory):
    root, plan = tmp_path_factory.mktemp("recipes"), {}
    for (codec, architecture), checks in PLAN.items():
        run, folder = root / f"run-{codec}-{architecture}", root / f"{codec}-{architecture}"
        settings = {"data__codec": codec, "model__architecture": architecture, "trainer__max_steps": 2}
        assert main(fit_arguments(corpus_file, run, **settings)) == 0
        assert main(["export", str(run), str(folder)]) == 0
        model, tokenizer = load_model(run)
        ids = [tokenizer.encode(text) for text in HARD_TEXTS]
        logits = model(torch.tensor([ids[0][:8]])).logits[0, -1].tolist()
        plan[str(folder)] = {"checks": checks, "texts": HARD_TEXTS, "ids": ids, "logits": logits}
    result = run_process([SCRIPT], prefix=[sys.executable], input=json.dumps(plan), cwd=root)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


@pytest.mark.parametrize("case", [f"{'-'.join(export)} {name}" for export, checks in PLAN.items() for name in checks])
def test_without_fz(case, failures):
    if failures[case]:
        pytest.fail(failures[case], pytrace=False)
