"""Start a real server on this machine's loopback interface, and ask it with OpenAI's client."""

import os
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import openai
from commands import fit_arguments

from fz.cli import main
from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models import load_model

PROMPTS = [f"def get{word}1(value" for word in ["Name", "Item", "Path", "Node", "Total", "Count", "Index", "Buffer"]]
NEW_POSITIONS = 10


@contextmanager
def serving(command, log, **variables):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, offline = ["--host", "127.0.0.1", "--port", str(port)], os.environ | {"HF_HUB_OFFLINE": "1"} | variables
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
            server.terminate()


def trained(corpus_file, folder, codec, steps=80, **changes):
    changes |= {"trainer__max_steps": steps, "trainer__val_check_interval": steps, "checkpoint__every_steps": steps}
    assert main(fit_arguments(corpus_file, folder, data__codec=codec, **changes)) == 0
    return load_model(folder)


def greedy(model, tokenizer, prompts=PROMPTS):
    """Return what `fz generate` writes after the start token and each prompt, with neither constraint nor healing."""
    decoding = Decoding(max_new_tokens=NEW_POSITIONS, heal=False, constraint="none")
    generator = Generator(model, tokenizer, decoding)
    generator._reason_to_stop = lambda row: None if row.tokens_left else "max_new_tokens"  # a server knows no cycles
    return [generation.text for generation in generator.generate(prompts)]


def streamed(client, prompts, **request):
    """Ask for all prompts at once."""

    def one(prompt):
        chunks = client.completions.create(prompt=prompt, stream=True, **{"temperature": 0} | request)
        return "".join(chunk.choices[0].text for chunk in chunks if chunk.choices)

    with ThreadPoolExecutor(len(prompts)) as pool:
        return list(pool.map(one, prompts))


def assert_serves(client, name, expected, max_tokens):
    prompts, request = [f"<|fz_sep|>{prompt}" for prompt in PROMPTS], {"model": name, "max_tokens": max_tokens}
    assert min(map(len, expected)) > 12
    assert streamed(client, prompts, **request) == expected
    assert client.completions.create(prompt=prompts[0], temperature=0, **request).choices[0].text == expected[0]
    stop = max((expected[0][at : at + 3] for at in range(len(expected[0]) // 2)), key=expected[0].index)
    [cut], before = streamed(client, prompts[:1], stop=[stop], **request), expected[0].partition(stop)[0]
    assert cut.startswith(before)  # `transformers serve` also sends the token that holds the stop
    assert len(cut) < len(expected[0])
