"""Real servers on this machine's loopback interface, asked by OpenAI's client."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import gguf
import openai
import pytest
import torch
from commands import MODERN, fit_arguments
from samples import HARD_TEXTS, python_documents

from fz.cli import main
from fz.codec import Tokenizer
from fz.export.gguf_file import LlamaCppRule, agreement
from fz.export.tokenizer.flat import FzTokenizer
from fz.export.tokenizer.serving import Reply
from fz.models import load_model

SERVED = os.environ.get("FZ_SERVED_PRESETS", "phrases dense compound").split()  # each takes the server seconds to load
PROMPT = "def getName1(value, node=None):\n"


@contextmanager
def serving(command, log):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, offline = ["--host", "127.0.0.1", "--port", str(port)], os.environ | {"HF_HUB_OFFLINE": "1"}
    with (
        log.open("w") as output,
        subprocess.Popen([*command, *address], stdout=output, stderr=output, env=offline) as server,
    ):
        try:
            client = openai.OpenAI(base_url=f"http://127.0.0.1:{port}", api_key="none", max_retries=0, timeout=120)
            while server.poll() is None:
                with suppress(openai.APIError):
                    client.get("/health", cast_to=object)
                    break
                time.sleep(0.1)
            assert server.poll() is None, log.read_text()
            yield client.with_options(base_url=f"http://127.0.0.1:{port}/v1")
        finally:
            server.kill()


def trained(corpus_file, folder, codec, steps=80, **changes):
    changes |= {"trainer__max_steps": steps, "trainer__val_check_interval": steps, "checkpoint__every_steps": steps}
    assert main(fit_arguments(corpus_file, folder, data__codec=codec, **changes)) == 0
    return load_model(folder)


def both_ways(client, **request):
    request |= {"max_tokens": 12, "temperature": 0}
    streamed = "".join(
        chunk.choices[0].text for chunk in client.completions.create(stream=True, **request) if chunk.choices
    )
    return client.completions.create(**request).choices[0].text, streamed


def greedy(model, tokenizer, start=()):
    ids = [*start, *tokenizer.encode(PROMPT)]
    output = model.generate(torch.tensor([ids]), max_new_tokens=12, pad_token_id=0)
    return tokenizer.decode(output[0, len(ids) :], errors="ignore")


def test_transformers_serves_each_kind_of_export_and_streams_the_whole_text(corpus_file, tmp_path):
    expected = {}
    for codec in SERVED:
        model, tokenizer = trained(corpus_file, tmp_path / f"run-{codec}", codec, steps=60)
        assert main(["export", str(tmp_path / f"run-{codec}"), str(tmp_path / codec)]) == 0
        expected[codec] = greedy(model, tokenizer)
    command = [str(Path(sys.prefix, "bin", "transformers")), "serve", "--trust-remote-code", "--device", "cpu"]
    with serving(command, tmp_path / "log") as client:
        found = {codec: both_ways(client, model=str(tmp_path / codec), prompt=PROMPT) for codec in SERVED}
    assert found == {codec: (text, text) for codec, text in expected.items()}
    assert all(expected.values())


@pytest.mark.skipif(not shutil.which("llama-server"), reason="llama.cpp is not on the PATH; conda-forge has it")
@pytest.mark.parametrize(
    ("codec", "recipe"), [("baseline", {}), ("phrases", MODERN), ("bytes", MODERN), ("unigram", {})]
)
def test_llama_cpp_gives_the_greedy_text_and_the_ids_that_the_export_expects(codec, recipe, fz, corpus_file, tmp_path):
    model, tokenizer = trained(corpus_file, tmp_path / "run", codec, **recipe)
    assert fz("export", "run", "model.gguf", "--format=gguf").status == 0
    text = "".join(python_documents(3, seed=9)) + "  ☃ [SEP]\t\t<0x41>  Žluť\r\n"
    with serving(["llama-server", "--model", "model.gguf", "--threads", "1"], tmp_path / "log") as client:
        ids = client.post(str(client.base_url).replace("v1/", "tokenize"), body={"content": text}, cast_to=object)[
            "tokens"
        ]
        answers = both_ways(client, model="model", prompt=tokenizer.encode(PROMPT) if codec == "unigram" else PROMPT)
    assert ids == list(LlamaCppRule(tokenizer).encode(text))
    assert codec in ("baseline", "unigram") or ids == tokenizer.encode(text)
    assert codec == "unigram" or answers == (greedy(model, tokenizer, [tokenizer.start_id]),) * 2


def test_a_gguf_holds_the_weights_and_states_its_agreement(fz, refused, corpus_file, finished_run, tmp_path):
    model, _ = trained(corpus_file, tmp_path / "run", "phrases", steps=1)
    assert "llama.cpp's rule gives 100% of fz's tokens" in fz("export", "run", "a.gguf", "--format=gguf").out
    tensors = {tensor.name: tensor.data for tensor in gguf.GGUFReader(tmp_path / "a.gguf").tensors}
    assert (model.transformer.h[0].mlp.c_fc.weight.detach().numpy() == tensors["blk.0.ffn_up.weight"].T).all()
    assert "exists" in refused("export", "run", "a.gguf", "--format=gguf")
    assert "works for baseline, phrases, bytes, unigram" in refused("export", finished_run, "b.gguf", "--format=gguf")


def test_the_agreement_falls_where_the_split_keeps_neighbours_apart():
    tokenizer = Tokenizer.train(["(a", "(a", "(a", "))"], "baseline", 300)
    assert agreement(tokenizer, ["(a"]) == 1
    assert agreement(tokenizer, ["))(a"]) == 1 / 3  # the split gives `))(` and `a`, and llama.cpp `))` and `(a`


@pytest.mark.parametrize("name", ["paper", "compact", "dense"])
def test_a_streamed_reply_is_the_whole_even_where_an_operator_spans_tokens(name, tokenizers, tmp_path):
    tokenizers[name].save(tmp_path)
    tokenizer = FzTokenizer(str(tmp_path / "fz_tokenizer.json"))
    rows = [tokenizers[name].encode(text[:200]) for text in ["a WONDERFULLY ŽLUŤ", *HARD_TEXTS]]
    for ids in rows:
        reply = Reply(tokenizer)
        assert "".join(reply.step(token, True) or "" for token in ids) == tokenizer.decode(ids)
