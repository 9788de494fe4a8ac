"""The manual's commands and examples run, and its tables and links are true."""

import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import SMALL_RUN, fit_arguments
from samples import CZECH, python_documents
from small_models import save_llama

from fz.cli.fit import parse_run
from fz.codec.instructions import OPERATORS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LESS_TEXT = ["--max_chars=200000"]
SMALL = SMALL_RUN | {"data.max_chars": 200_000, "trainer.max_steps": 5, "evaluation.retention": "null"}
STAND_INS = {"HuggingFaceTB/SmolLM2-135M": "llama", "distilbert/distilgpt2": "llama", "openai-community/gpt2": "llama"}
STAND_INS |= {"4000,16000": "800,900"}
SMALLER_CALLS = {
    'fz.fit("quickstart",': f'fz.fit(["quickstart", {SMALL_RUN | {"data.max_chars": 200_000}}],',
    'run_dir="runs/smoke"': 'run_dir="runs/smoke", seeds=[1], codecs=["paper"], budget={"steps": 2}',  # the README's
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def smaller(command):
    """Return what makes a command quick."""
    name, words = command[0], " ".join(command)
    unused = ["data.vocab_size"] * any(word in words for word in ("--data.tokenizer", "--data.extend"))
    unused += ["model.num_layers", "model.width", "model.num_heads"] * ("--init_from" in words)
    settings = [f"{key}={value}" for key, value in SMALL.items() if key not in unused]
    if name in ("fit", "check"):
        return [f"--{setting}" for setting in settings]
    if name == "compare" and "--config" in command:
        arm = {"best": "bytes", "adapt": "more"}.get(command[2], "paper")
        own = [setting for setting in settings if not re.match(".*(vocab_size|learning_rate|max_steps)", setting)]
        return [
            "--seeds=1",
            f"--codecs={arm}",
            f"--control={arm}",
            "--budget.steps=2",
            *["--set", *own] * (arm != "paper"),
        ]
    if name == "evaluate":
        return ["--max_new_tokens=4", "--prompts=2", "--max_validation_chars=2000"]
    return LESS_TEXT if name in ("corpus", "vocab", "tokenize") else []


def make_the_files_that_the_manual_names(folder):
    texts = [f"{code}{prose[:200]} konec.\n" for code, prose in zip(python_documents(60, seed=5), CZECH, strict=True)]
    for name in ("my.jsonl", "other.jsonl"):
        (folder / name).write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    with (folder / "stories.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["story"], *zip(texts)])
    shutil.copytree(ROOT / "fz" / "codec", folder / "src" / "codec")
    (folder / "pairs.jsonl").write_text('{"sentence_good": "Dogs bark.", "sentence_bad": "Dogs barks."}')
    items = [{"goal": goal, "sol1": "Cut it.", "sol2": "Boil it.", "label": 0} for goal in ("Bread", "Cake", "Ham")]
    (folder / "piqa.jsonl").write_text("\n".join(map(json.dumps, items)))
    llama = save_llama(folder / "llama") / "config.json"
    llama.write_text(json.dumps(json.loads(llama.read_text()) | {"max_position_embeddings": 256}))


def test_the_manuals_commands_and_then_its_python_examples_run(fz, tmp_path, warm_python):
    """Hub models have a small stand-in. A command for a cluster is only read."""
    make_the_files_that_the_manual_names(tmp_path)
    script = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    lines = [[STAND_INS.get(word, word) for word in shlex.split(line, comments=True)] for line in script.splitlines()]
    commands = dict.fromkeys(tuple(line[1:]) for line in lines if line[0] == "fz")
    assert len(commands) >= 35
    for command in commands:
        if any(word.startswith("paper/") for word in command):
            assert parse_run(list(command[1:]), "fz", "").data.source == "fineweb-edu"
            continue
        if "--hours" in command:  # it is planned, and then run with a small budget in place of the plan
            planning = [word for word in smaller(command) if not word.startswith("--budget")]
            assert "The plan for --hours 2" in fz(*command, *planning, "--dry_run").err
            command = tuple(word for word in command if word not in ("--hours", "2"))
        result = fz(*command, *smaller(command))
        assert result.status == 0, (command, result.err)
    makefile = (ROOT / "Makefile").read_text()
    assert all(f"\n{line[1]}: " in makefile for line in lines if line[0] == "make")

    examples = [block for page in [*PAGES, tmp_path / "my-model" / "README.md"] for block in blocks(page, "python")]
    assert len(examples) >= 5
    script = "\n".join(examples).replace("path/to/this/folder", "my-model")
    script = script.replace('"python-stdlib",', '"python-stdlib", max_chars=200_000,')
    for call, quick in SMALLER_CALLS.items():
        assert call in script
        script = script.replace(call, quick)
    result = subprocess.run([warm_python, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_codec_page_shows_real_output(fz):
    [session] = blocks(ROOT / "docs" / "codec.md", "console")
    command, _, output = session.split("$ ")[1].partition("\n")
    assert fz(*shlex.split(command)[1:]).out == output


def test_the_operator_reference_follows_the_instruction_table():
    rows = re.findall(
        r"^\| `(\w+)` \| U\+(\w+) \|.*\| (.*) \|$", (ROOT / "docs" / "codec.md").read_text(), re.MULTILINE
    )
    assert rows == [(op.name, f"{ord(op.char):04X}", op.summary) for op in OPERATORS.values()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert not [name for name in re.findall(r"`((?:fz|tests|configs)/[\w/.]*)`", text) if not (ROOT / name).exists()]


def test_the_task_and_the_tokenizer_of_the_contributors_page_work_as_one_file_each(corpus_file, tmp_path):
    package = shutil.copytree(ROOT / "fz", tmp_path / "fz")
    task, tokenizer = blocks(ROOT / "docs" / "contributing.md", "py")
    (package / "eval" / "tasks" / "openings.py").write_text(task)
    (package / "tokenizers" / "characters.py").write_text(tokenizer)
    changes = {"data__tokenizer": "characters", "evaluation__tasks": "openings", "evaluation__prompts": 2}
    commands = [fit_arguments(corpus_file, "run", **changes), ["generate", "run", "--prompt=def"]]
    script = f"from fz.cli import main; assert [main(command) for command in {commands}] == [0, 0]"
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert "openings: Nats of an opening" in result.stdout, result.stderr
    assert (result.returncode, "the characters tokenizer" in result.stderr) == (0, True)


def test_the_contributors_page_names_only_what_exists():
    source = "\n".join(path.read_text() for folder in ("fz", "tests") for path in (ROOT / folder).rglob("*.py"))
    names = set(re.findall(r"`(\w+)`", re.sub(r"(?s)```.*?```", "", (ROOT / "docs" / "contributing.md").read_text())))
    assert len(names) > 15
    assert [name for name in names if not re.search(rf"\b{name}\b", source)] == []
