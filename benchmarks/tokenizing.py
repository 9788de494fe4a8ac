"""Learning and encoding, against byte-level BPE with no codec."""

import pickle
import random
import string
import tracemalloc
from functools import partial

import tiktoken
import tokenizers
from tiktoken_ext.openai_public import r50k_pat_str
from tokenizers.pre_tokenizers import ByteLevel

from benchmarks.harness import code, in_turn, one_core, prose, report, seconds
from fz.codec import Tokenizer

VOCAB_SIZE = 16_000


def learn_peer(texts: list[str]) -> tokenizers.Tokenizer:
    """Return a byte-level BPE."""
    peer = tokenizers.Tokenizer(tokenizers.models.BPE())
    peer.pre_tokenizer = ByteLevel(add_prefix_space=False)
    options = {"vocab_size": VOCAB_SIZE, "initial_alphabet": ByteLevel.alphabet(), "show_progress": False}
    peer.train_from_iterator(texts, tokenizers.trainers.BpeTrainer(**options))
    return peer


def run() -> None:
    for name, texts in (("code", code()), ("prose", prose())):
        times = in_turn(partial(seconds, Tokenizer.train, texts), partial(seconds, learn_peer, texts), repeats=3)
        report(f"learning time, {name}, against tokenizers", *times, "s", at_most=1.5)
        with one_core():
            _encode(name, texts)
    _scale(pickle.dumps(Tokenizer.train(code())))


def _encode(name: str, texts: list[str]) -> None:
    stored, peer = pickle.dumps(Tokenizer.train(texts)), learn_peer(texts)
    ranks = _as_bytes(peer.get_vocab())
    megabytes = sum(len(text.encode()) for text in texts) / 1e6
    warm = pickle.loads(stored)
    [warm.encode(text) for text in texts]

    def rate(encode: object) -> float:
        return megabytes / seconds(list, map(encode, texts))

    def plain() -> float:
        fresh = tokenizers.Tokenizer.from_str(peer.to_str())
        return rate(lambda text: fresh.encode_batch_fast([text])[0].ids)

    def compiled() -> float:
        fresh = tiktoken.Encoding("peer", pat_str=r50k_pat_str, mergeable_ranks=ranks, special_tokens={})
        assert fresh.encode_ordinary(texts[0]) == peer.encode(texts[0]).ids
        return rate(fresh.encode_ordinary)

    cold, hot, first, second = in_turn(
        lambda: rate(pickle.loads(stored).encode), lambda: rate(warm.encode), plain, compiled, repeats=5
    )
    report(f"encoding {megabytes:.1f} MB of {name}, cold, against tokenizers", cold, first, "MB/s", at_least=4)
    report(f"encoding {name}, cold, against tiktoken", cold, second, "MB/s")
    report(f"encoding {name}, warm, against tiktoken", hot, second, "MB/s")


def _as_bytes(vocabulary: dict[str, int]) -> dict[bytes, int]:
    """Undo the spelling of bytes as visible characters: those that are not visible follow U+00FF in order."""
    symbols = sorted(ByteLevel.alphabet())
    visible = [ord(symbol) for symbol in symbols if ord(symbol) < 256]
    byte_of = dict(zip(symbols, visible + sorted(set(range(256)) - set(visible)), strict=True))
    return {bytes(map(byte_of.__getitem__, token)): rank for token, rank in vocabulary.items()}


def _scale(stored: bytes) -> None:
    rng, size = random.Random(0), 10_000_000
    kinds = {
        "one letter": "a" * size,
        "spaces": " " * size,
        "base64": "".join(rng.choices(string.ascii_letters + string.digits + "+/", k=size)),
        "distinct words": "".join(rng.choices(string.ascii_lowercase + "   ", k=size)),
    }
    for name, text in kinds.items():
        measures = [lambda part=part: seconds(pickle.loads(stored).encode, part) for part in (text, text[: size // 10])]
        report(f"time of 10 MB against 1 MB, {name}", *in_turn(*measures, repeats=3), "s", at_most=15)
    tokenizer = pickle.loads(stored)
    tracemalloc.start()
    tokenizer.encode(kinds["distinct words"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    report(
        "peak memory with the output, distinct words, against the input", [peak / 1e6], [size / 1e6], "MB", at_most=10
    )
