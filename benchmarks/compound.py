"""Generating with `compound` against `baseline`, in characters a second. Uses a GPU if there is one.

Weights decide only how much text a position holds, so each model is untrained, does all its work, and is then made to
write held-out text.
"""

from functools import partial
from itertools import chain

import torch

from benchmarks.harness import code, in_turn, prose, report, seconds
from fz.codec import Tokenizer
from fz.models.architectures import untrained_model
from fz.models.loading import LoadedModel
from fz.models.settings import ModelSettings
from fz.runtime.devices import choose_accelerator

PROMPT_TOKENS, NEW_TOKENS = 8, 32


def run() -> None:
    for name, texts in (("code", code()), ("prose", prose())):
        training, held_out = [text for at, text in enumerate(texts) if at % 10], texts[::10]
        sides = [_Side(Tokenizer.train(training, codec), held_out) for codec in ("compound", "baseline")]
        for batch in (1, 64):
            rates = in_turn(*(partial(side.rate, batch) for side in sides), repeats=3)
            report(f"generating {name}, small, {batch} at once", *rates, "characters/s", at_least=1.4)


class _Side:
    def __init__(self, tokenizer: Tokenizer, texts: list[str]) -> None:
        self._tokenizer, self._ids = tokenizer, list(chain.from_iterable(tokenizer.encode_batch(texts)))
        self._chars_per_id = sum(map(len, texts)) / len(self._ids)
        model = untrained_model(ModelSettings(size="small"), tokenizer, 512)
        self._model = LoadedModel(model, tokenizer, {}).ready_on(choose_accelerator("auto"))

    def rate(self, batch: int) -> float:
        return batch * NEW_TOKENS * self._chars_per_id / seconds(self._generate, batch)

    def _generate(self, batch: int) -> None:
        length = PROMPT_TOKENS + NEW_TOKENS
        rows = [self._ids[row * length :][:length] for row in range(batch)]
        with self._model.evaluating():
            decoder, unread = self._model.decoder(length), [row[:PROMPT_TOKENS] for row in rows]
            for at in range(PROMPT_TOKENS, length):
                decoder.read(unread).choose(lambda logits, _: torch.argmax(logits, 1).tolist())
                unread = [row[at : at + 1] for row in rows]
        for row in rows:
            self._tokenizer.decode(row, errors="ignore")
