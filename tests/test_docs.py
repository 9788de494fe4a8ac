"""The manual's commands and examples run, and its tables and links are true."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import SMALL_RUN, fit_arguments

from fz.codec.instructions import OPERATORS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LESS_TEXT = ["--max_chars=200000"]
SMALLER = {  # what makes each command quick
    "corpus": LESS_TEXT,
    "vocab": LESS_TEXT,
    "tokenize": LESS_TEXT,
    "fit": [f"--{name}={value}" for name, value in (SMALL_RUN | {"data.max_chars": 200_000}).items()],
    "evaluate": ["--max_new_tokens=4"],
    "compare": ["--seeds=1", "--codecs=paper", "--budget.steps=2"],
}
SMALLER["check"] = SMALLER["fit"]
SMALLER_CALLS = {
    'fz.fit("quickstart",': f'fz.fit(["quickstart", {SMALL_RUN | {"data.max_chars": 200_000}}],',
    'run_dir="runs/smoke"': 'run_dir="runs/smoke", seeds=[1], codecs=["paper"], budget={"steps": 2}',  # the README's
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_the_readmes_commands_and_then_the_python_examples_run(fz, tmp_path, warm_python):
    lines = [shlex.split(line, comments=True) for block in blocks(PAGES[0], "sh") for line in block.splitlines()]
    commands = [line[1:] for line in lines if line[0] == "fz"]
    assert len(commands) >= 8
    for command in commands:
        result = fz(*command, *SMALLER.get(command[0], []))
        assert result.status == 0, result.err
    makefile = (ROOT / "Makefile").read_text()
    assert all(f"\n{line[1]}: " in makefile for line in lines if line[0] == "make")

    examples = [block for page in [*PAGES, tmp_path / "my-model" / "README.md"] for block in blocks(page, "python")]
    assert len(examples) >= 5
    script = "\n".join(examples).replace("path/to/this/folder", "my-model")
    script = script.replace('"python-stdlib",', '"python-stdlib", max_chars=200_000,')
    for call, smaller in SMALLER_CALLS.items():
        assert call in script
        script = script.replace(call, smaller)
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
