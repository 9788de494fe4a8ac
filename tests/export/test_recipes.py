"""Each check of `recipes.py` on each kind of export. One process runs them all, because its imports are slow."""

import json
import re
import sys
from pathlib import Path

import pytest
import torch
from commands import fit_arguments, run_process
from samples import FLAT_PRESETS, HARD_TEXTS

from fz.cli import main
from fz.eval import score_documents
from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models import load_model

SCRIPT = Path(__file__).with_name("recipes.py")
PROMPTS = ["x", "def getName(value):\n1234", "Return 1"]  # those of the script
STOCK_CHECK = "as_a_stock_tokenizer_it_streams_stops_and_pads"
NAMES = re.findall(r"^def check_(\w+)", SCRIPT.read_text(), re.MULTILINE)
CHECKS = [name for name in NAMES if name != STOCK_CHECK and not name.startswith(("compound", "lm_evals"))]
FOR_EACH_PRESET = [name for name in CHECKS if re.search("logits|stream|stop_strings|offsets|sampling|a_window", name)]
FOR_COMPOUND = [
    name for name in NAMES if re.search("^compound|streamed|sampling|_window_|tuning|collators|^a_|^added|^lm", name)
]
PLAN = {
    **{(codec, "gpt2"): FOR_EACH_PRESET for codec in FLAT_PRESETS},
    **{(codec, "gpt2"): [*FOR_EACH_PRESET, STOCK_CHECK] for codec in ("baseline", "phrases")},
    ("paper", "gpt2"): CHECKS,
    ("dense", "modern"): [*CHECKS, NAMES[-1]],
    **{("compound", architecture): FOR_COMPOUND for architecture in ("gpt2", "modern")},
}
ENDINGS = {"data__codec": "{preset: compound, endings: 0.1}", "data__vocab_size": 400}


@pytest.fixture(scope="module")
def failures(corpus_file, tmp_path_factory):
    root, plan = tmp_path_factory.mktemp("recipes"), {}
    for (codec, architecture), checks in PLAN.items():
        run, folder = root / f"run-{codec}-{architecture}", root / f"{codec}-{architecture}"
        settings = {"data__codec": codec, "model__architecture": architecture, "trainer__max_steps": 2}
        settings |= {"trainer__max_steps": 20} if codec == "compound" else {}
        settings |= ENDINGS if (codec, architecture) == ("compound", "modern") else {}
        assert main(fit_arguments(corpus_file, run, **settings)) == 0
        assert main(["export", str(run), str(folder)]) == 0
        model, tokenizer = load_model(run)
        ids = [tokenizer.encode(text) for text in HARD_TEXTS]
        plan[str(folder)] = expected = {"checks": checks, "texts": HARD_TEXTS, "ids": ids}
        row = torch.tensor([ids[0][:8]])
        if codec == "compound":
            expected["scores"] = [-score.nll_nats for score in score_documents(model, tokenizer, [*PROMPTS, "É☃"])]
            generator = Generator(model, tokenizer, Decoding(max_new_tokens=3, heal=False, constraint="none"))
            expected["greedy"] = [generation.text for generation in generator.generate(PROMPTS)]
        else:
            expected["logits"] = model(row).logits[0, -1].tolist()
    result = run_process([SCRIPT], prefix=[sys.executable], input=json.dumps(plan), cwd=root)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


@pytest.mark.parametrize("case", [f"{'-'.join(export)} {name}" for export, checks in PLAN.items() for name in checks])
def test_without_fz(case, failures):
    if failures[case]:
        pytest.fail(failures[case], pytrace=False)
