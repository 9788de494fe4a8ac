"""A new kind of tokenizer, whose ids have two parts, is one file."""

import json
import math
import sys

import numpy as np
import pytest
from commands import MODERN, fit_arguments

from fz import tokenizers
from fz.models import load_model
from fz.models.network import network_of

NIBBLES = """
from fz.tokenizers.interface import TokenizerProtocol


class Nibbles(TokenizerProtocol):
    kind = "nibbles"
    part_sizes = (17, 16)  # a byte's high and low half, and one more row for `sep_id`
    vocab_size, sep_id = 17 + 16, 256

    def encode(self, text):
        return list(text.encode())

    def decode(self, ids, errors="strict"):
        return bytes(token for token in ids if token < 256).decode(errors=errors)
"""


@pytest.fixture
def nibbles(tmp_path, monkeypatch):
    (tmp_path / "nibbles.py").write_text(NIBBLES)
    monkeypatch.setattr(tokenizers, "__path__", [*tokenizers.__path__, str(tmp_path)])
    yield
    sys.modules.pop("fz.tokenizers.nibbles", None)


def test_it_trains_scores_and_generates(nibbles, fz, corpus_file, tmp_path):
    changes = {"trainer__max_steps": 60, "trainer__val_check_interval": 60, "checkpoint__every_steps": 60}
    changes |= {"evaluation__prompts": 2, "evaluation__max_new_tokens": 8, "evaluation__tasks": "last-word"}
    result = fz(*fit_arguments(corpus_file, "run", data__tokenizer="nibbles", **MODERN, **changes))
    assert result.status == 0, result.err
    scores = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    assert scores["lossless"]
    assert scores["bits_per_byte"] < math.log2(17 * 16) / 2
    assert scores["tasks"]["last-word"]["answer_bits"] > 0

    model, tokenizer = load_model("run")
    assert (len(model.get_input_embeddings().weight), tokenizer.parts(ord("a"))) == (33, (6, 1))
    network, row = network_of(model, tokenizer), [256, *b"def g"]
    with network.evaluating():
        table = np.exp(network.predict([row]).log_probabilities(0, np.arange(17 * 16))).reshape(17, 16)
    assert table.sum() == pytest.approx(1, abs=1e-5)
    high = table.sum(1).argmax()
    assert fz("generate", "run", "--prompt=def g").out.startswith("def g" + chr(16 * high + table[high].argmax()))
    assert fz("generate", "run", "--prompt=def g", "--heal").out.startswith("def g")
