import json
import os
import subprocess
import sys

import pytest

from fz.cli import main

HOSTILE = 'é \x1b[2J \x9b \u202e \u2028 \\ " end'


@pytest.fixture
def rows(tmp_path):
    def rows(*texts):
        path = tmp_path / "rows.jsonl"
        path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
        return str(path)

    return rows


def test_dump_prints_whole_documents_that_cannot_drive_a_terminal(rows, capsys):
    texts = [HOSTILE, "a long line\n" * 2_000]
    assert main(["corpus", rows(*texts), "--dump"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [json.loads(line) for line in lines] == [{"text": text} for text in texts]
    assert all(line.isprintable() for line in lines)


def test_the_summary_shows_the_split_what_was_skipped_and_samples(rows, capsys):
    assert main(["corpus", rows("", *(f"\x1b row {n}" for n in range(10))), "--validation_fraction=0.2"]) == 0
    output = " ".join(capsys.readouterr().out.split())
    assert output.startswith("rows: 10 documents, 70 characters of text")
    assert "train 8 56 80.0% validation 2 14 20.0%" in output
    assert "Skipped empty documents: 1" in output
    assert output.count("\\x1b row") == 3


def test_the_summary_says_when_there_is_too_little_to_train_on(rows, capsys):
    assert main(["corpus", rows("only")]) == 0
    assert "cannot be trained on" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["2024", "null", "[a]", "a: b"])
def test_names_that_look_like_values_stay_text(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text("kept")
    assert main(["corpus", name, "--dump"]) == 0
    assert capsys.readouterr().out == '{"text": "kept"}\n'


@pytest.mark.parametrize("arguments", [[], ["missing.txt"], ["python-stdlib", "--max_chars", "many"]])
def test_a_mistake_gives_one_message_and_status_2(arguments, capsys):
    assert main(["corpus", *arguments]) == 2
    output, errors = capsys.readouterr()
    assert not output
    assert errors.startswith("fz: error:")


def test_it_runs_in_an_ascii_locale_and_without_the_heavy_libraries(rows):
    script = (
        "import sys, fz.cli; fz.cli.main(sys.argv[1:])\n"
        "print(sorted({'torch', 'lightning', 'datasets', 'pandas'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", script, "corpus", rows("é"), "--dump"]
    result = subprocess.run(command, capture_output=True, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert result.stdout.decode() == '{"text": "é"}\n[]\n'
