import os
import shutil
import sys
from pathlib import Path

import openai
import pytest
from commands import MODERN
from export.servers import NEW_POSITIONS, PROMPTS, assert_serves, greedy, serving, streamed, trained
from samples import HARD_TEXTS

from fz.cli import main
from fz.export.tokenizer.flat import FzTokenizer
from fz.export.tokenizer.hosts import Reply

VLLM = os.environ.get("FZ_VLLM") or shutil.which("vllm")


def exported(corpus_file, folder, codec, **changes):
    model, tokenizer = trained(corpus_file, folder.with_suffix(".run"), codec, **changes)
    assert main(["export", str(folder.with_suffix(".run")), str(folder)]) == 0
    return greedy(model, tokenizer), len(tokenizer.part_sizes)


def test_transformers_streams_the_runs_text_for_eight_at_once_and_stops(corpus_file, tmp_path, warm_python):
    expected = {codec: exported(corpus_file, tmp_path / codec, codec) for codec in ("paper", "compound")}
    command = [warm_python, str(Path(sys.prefix, "bin", "transformers")), "serve", "--trust-remote-code"]
    with serving(command, tmp_path / "log") as client:
        for codec, (texts, num_parts) in expected.items():
            assert_serves(client, str(tmp_path / codec), texts, NEW_POSITIONS * num_parts)


@pytest.mark.skipif(not VLLM, reason="set FZ_VLLM to the `vllm` of an environment that also has fz")
@pytest.mark.parametrize(
    ("codec", "recipe"),
    [
        ("paper", {}),
        ("compound", {}),
        ("{preset: compound, endings: 0.1}", MODERN | {"data__vocab_size": 400}),
        ("phrases", MODERN),
    ],
)
def test_vllm_streams_the_runs_text_for_eight_at_once_and_stops(codec, recipe, corpus_file, tmp_path):
    texts, num_parts = exported(corpus_file, tmp_path / "model", codec, model__width=64, **recipe)
    command = [VLLM, "serve", tmp_path / "model", "--served-model-name=model", "--dtype=float32", "--enforce-eager"]
    variables = {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_NO_USAGE_STATS": "1", "VLLM_HOST_IP": "127.0.0.1"}
    with serving([*command, "--trust-remote-code"], tmp_path / "log", **variables) as client:
        assert_serves(client, "model", texts, NEW_POSITIONS)
        samples = streamed(client, PROMPTS[:1] * 2, model="model", max_tokens=8, temperature=2, seed=3)
        assert samples[0] == samples[1] != texts[0]
        if num_parts > 1:
            with pytest.raises(openai.APIError, match="exactly with presence_penalty"):
                streamed(client, PROMPTS[:1], model="model", max_tokens=8, presence_penalty=1)


@pytest.mark.parametrize("name", ["paper", "compact", "dense"])
def test_a_streamed_reply_is_the_whole_even_where_an_operator_spans_tokens(name, tokenizers, tmp_path):
    tokenizers[name].save(tmp_path)
    tokenizer = FzTokenizer(str(tmp_path / "fz_tokenizer.json"))
    rows = [tokenizers[name].encode(text[:200]) for text in ["a WONDERFULLY ŽLUŤ", *HARD_TEXTS]]
    for ids in rows:
        reply = Reply(tokenizer)
        assert "".join(reply.step([token], True) or "" for token in ids) == tokenizer.decode(ids)
