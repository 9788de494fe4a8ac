"""The training loader, against `datasets` with on-the-fly `tokenizers` and packing. One core, a cold start."""

from collections.abc import Iterator
from itertools import islice

import datasets
import tokenizers
import torch

from benchmarks.harness import in_turn, one_core, report, seconds
from benchmarks.tokenizing import learn_peer
from fz.data import TextDataModule

BATCH, LENGTH, STEPS = 32, 512, 150  # a little under one pass over the standard library


def run() -> None:
    texts = list(TextDataModule().corpus.train.documents())
    stored, table = learn_peer(texts).to_str(), datasets.Dataset.from_dict({"text": texts})

    def rate(batches: Iterator[object]) -> float:
        return STEPS * BATCH * LENGTH / seconds(list, islice(batches, STEPS))

    with one_core():
        rates = in_turn(
            lambda: rate(iter(TextDataModule().train_dataloader())),
            lambda: rate(_packed(table, tokenizers.Tokenizer.from_str(stored))),
            repeats=5,
        )
    report("loader, against datasets and tokenizers", *rates, "tokens/s", at_least=1.5)


def _packed(table: datasets.Dataset, tokenizer: tokenizers.Tokenizer) -> Iterator[torch.Tensor]:
    def encode(rows: dict[str, list[str]]) -> dict[str, list[list[int]]]:
        return {"ids": [encoding.ids for encoding in tokenizer.encode_batch_fast(rows["text"])]}

    stream = table.to_iterable_dataset().map(encode, batched=True, batch_size=16, remove_columns="text")
    ids: list[int] = []
    while True:
        for row in stream:
            ids += [*row["ids"], 0]
            while len(ids) >= BATCH * LENGTH:
                yield torch.tensor(ids[: BATCH * LENGTH]).view(BATCH, LENGTH)
                del ids[: BATCH * LENGTH]
