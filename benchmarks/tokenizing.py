"""Learning and encoding, against byte-level BPE with no codec."""

import pickle
import random
import string
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import tiktoken
import tokenizers
from tiktoken_ext.openai_public import r50k_pat_str
from tokenizers.pre_tokenizers import ByteLevel

from benchmarks.harness import code, in_turn, one_core, prose, report, seconds
from fz.codec import Tokenizer

VOCAB_SIZE = 16_000
_LEAST_SPEEDUP = {"paper": 5, "dense": 2.5, "compound": 2}
_LEAST_MEGABYTES = 2  # less text hardly fills the vocabulary, and measures little but start-up


def learn_peer(texts: list[str]) -> tokenizers.Tokenizer:
    """Return a byte-level BPE."""
    peer = tokenizers.Tokenizer(tokenizers.models.BPE())
    peer.pre_tokenizer = ByteLevel(add_prefix_space=False)
    options = {"vocab_size": VOCAB_SIZE, "initial_alphabet": ByteLevel.alphabet(), "show_progress": False}
    peer.train_from_iterator(texts, tokenizers.trainers.BpeTrainer(**options))
    return peer


def run() -> None:
    for name, texts in (("code", code()), ("prose", prose())):
        megabytes = sum(len(text.encode()) for text in texts) / 1e6
        has_targets = megabytes >= _LEAST_MEGABYTES
        print(f"  {name}: {megabytes:.1f} MB" + ("" if has_targets else ", too little for targets; give --prose"))
        stored, peer = _learn(name, texts, has_targets)
        with one_core():
            _encode(name, texts, stored, peer, has_targets)
        if name == "code":
            _scale(stored)


def _learn(name: str, texts: list[str], has_targets: bool) -> tuple[dict[str, bytes], tokenizers.Tokenizer]:
    """Time learning, and return what was learned: our tokenizers pickled, and the peer."""
    learned: dict[str, Any] = {}

    def timed(key: str, learn: Callable[[], object]) -> Callable[[], float]:
        return lambda: seconds(lambda: learned.update({key: learn()}))

    def learn_from_a_tenth() -> float:
        return seconds(Tokenizer.train, [text[: len(text) // 10] for text in texts], "dense")

    ours = [timed(codec, partial(Tokenizer.train, texts, codec)) for codec in ("paper", "hybrid", "dense")]
    paper, hybrid, dense, peer, tenth = in_turn(
        *ours, timed("peer", partial(learn_peer, texts)), learn_from_a_tenth, repeats=3
    )
    for label, times, others, target in (
        (f"paper, {name}, against tokenizers", paper, peer, 1.5),
        (f"dense, {name}, against hybrid", dense, hybrid, 3),
        (f"dense, {name}, against a tenth of the text", dense, tenth, 11),
    ):
        report(f"learning {label}", times, others, "s", at_most=target if has_targets else None)
    learned["compound"] = Tokenizer.train(texts, "compound")
    return {codec: pickle.dumps(learned[codec]) for codec in _LEAST_SPEEDUP}, learned["peer"]


def _encode(
    name: str, texts: list[str], stored: dict[str, bytes], peer: tokenizers.Tokenizer, has_targets: bool
) -> None:
    ranks = _as_bytes(peer.get_vocab())
    megabytes = sum(len(text.encode()) for text in texts) / 1e6
    warm = pickle.loads(stored["paper"])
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

    ours = [lambda codec=codec: rate(pickle.loads(stored[codec]).encode) for codec in stored]
    *colds, hot, first, second = in_turn(*ours, lambda: rate(warm.encode), plain, compiled, repeats=5)
    for codec, cold in zip(stored, colds, strict=True):
        target = _LEAST_SPEEDUP[codec] if has_targets else None
        report(f"encoding {name}, {codec}, cold, against tokenizers", cold, first, "MB/s", at_least=target)
        report(f"encoding {name}, {codec}, cold, against tiktoken", cold, second, "MB/s")
    report(f"encoding {name}, paper, warm, against tiktoken", hot, second, "MB/s")


def _as_bytes(vocabulary: dict[str, int]) -> dict[bytes, int]:
    """Undo the spelling of bytes as visible characters: those that are not visible follow U+00FF in order."""
    symbols = sorted(ByteLevel.alphabet())
    visible = [ord(symbol) for symbol in symbols if ord(symbol) < 256]
    byte_of = dict(zip(symbols, visible + sorted(set(range(256)) - set(visible)), strict=True))
    return {bytes(map(byte_of.__getitem__, token)): rank for token, rank in vocabulary.items()}


def _scale(stored: dict[str, bytes]) -> None:
    rng, size = random.Random(0), 10_000_000
    kinds = {
        "one letter": "a" * size,
        "spaces": " " * size,
        "base64": "".join(rng.choices(string.ascii_letters + string.digits + "+/", k=size)),
        "distinct words": "".join(rng.choices(string.ascii_lowercase + "   ", k=size)),
    }

    def cold_seconds(codec: str, text: str) -> float:
        return seconds(pickle.loads(stored[codec]).encode, text)

    cases = [("paper", name, text) for name, text in kinds.items()] + [("dense", "one phrase", " in the" * (size // 7))]
    for codec, name, text in cases:
        measures = [partial(cold_seconds, codec, part) for part in (text, text[: size // 10])]
        times = in_turn(*measures, repeats=1 if name in ("base64", "distinct words") else 3)  # those are slow
        report(f"time of 10 MB against 1 MB, {codec}, {name}", *times, "s", at_most=15)
    tokenizer = pickle.loads(stored["paper"])
    tracemalloc.start()
    tokenizer.encode(kinds["distinct words"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    report(
        "peak memory with the output, distinct words, against the input", [peak / 1e6], [size / 1e6], "MB", at_most=10
    )
