import subprocess
import sys

import pytest
from commands import FZ
from samples import HARD_TEXTS

import fz as package
from fz.codec import Tokenizer


def pipe(data, *arguments):
    return subprocess.run([*FZ, *arguments], input=data, capture_output=True, env={"LC_ALL": "C"})


@pytest.mark.parametrize("codec", ["paper", "hybrid", "{repeat: false}"])
def test_encode_and_decode_are_inverse_filters_byte_for_byte(codec):
    data = ("\ufeff" + "\r\n".join(HARD_TEXTS)).encode()
    stream = pipe(data, "encode", "--codec", codec).stdout
    assert stream != data
    assert pipe(stream, "decode", "--codec", codec).stdout == data


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ("a\ue100".encode(), ["decode"], b"Malformed operator stream at character 1"),
        (b"caf\xe9", ["encode"], b"not UTF-8 text (byte 3)"),
        (b"", ["encode", "--codec", "nope"], b"Unknown codec preset"),
        (b"", ["nope"], b"Unknown command"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(data, arguments, message):
    result = pipe(data, *arguments)
    assert (result.returncode, result.stdout, result.stderr.count(b"\n")) == (2, b"", 1)
    assert message in result.stderr


def test_explain_lists_a_piece_a_line(fz):
    assert fz("explain", "Héllo\x1b").out == "ACUTE(1) CAPITALIZE(0) hello\n\\x1b\n"
    assert fz("explain", "getURL", "--codec", "compact").out == "get\nUPPER url\n"


def test_explain_lists_a_tokenizers_tokens_with_their_operators(fz, refused):
    tokenizer = Tokenizer.train(["Of the\n"] * 9, "dense", 600)
    tokenizer.save("learned")
    lines = fz("explain", "--tokenizer", "learned", "Of the\n THE\x1b").out.splitlines()
    assert [int(line[:3]) for line in lines] == tokenizer.encode("Of the\n THE\x1b")
    assert [line[5:] for line in lines] == ["⟨TITLE⟩of␣the\\n  =  ⟨TITLE⟩of + ␣the + \\n", "⟨UPPER⟩", "␣the", "<0x1B>"]
    assert "not allowed with" in refused("explain", "--tokenizer", "learned", "--codec", "dense", "Hi")
    assert "Cannot read the fz tokenizer" in refused("explain", "--tokenizer", "missing", "Hi")


def test_version_and_help(fz):
    assert fz("--version").out == f"fz {package.__version__}\n"
    assert "compare" in fz().out


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["--help"], "numpy"),
        (["explain", "Hi"], "numpy"),
        (["vocab", "{}", "--codecs=paper", "--vocab_size=700"], "torch"),
        (["tokenizer", "train", "{}", "--vocab_size=700"], "torch"),
    ],
)
def test_light_commands_leave_heavy_libraries_alone(arguments, heavy, corpus_file, tmp_path):
    script = f"import sys; from fz.cli import main; sys.exit(main() or {heavy!r} in sys.modules)"
    command = [sys.executable, "-c", script, *(argument.format(corpus_file) for argument in arguments)]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_a_shortlist_on_two_cores_is_that_of_one(fz, corpus_file, monkeypatch):
    command = ["vocab", corpus_file, "--codecs=dense,compound", "--vocab_size=700,900", "--json"]
    alone = fz(*command)
    monkeypatch.setattr("fz.study.shortlist.PARALLEL_CHARS", range(10**9))
    monkeypatch.setattr("fz.study.shortlist.num_cores", lambda: 2)
    assert (alone.status, fz(*command).out) == (0, alone.out)
