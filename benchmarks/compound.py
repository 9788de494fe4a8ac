"""Generating with `compound` against `baseline`, in characters a second. Uses a GPU if there is one.

Weights decide only how much text a position holds, so each model is untrained, does all its work, and is then made to
write held-out text.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np
import torch

from benchmarks.harness import code, in_turn, prose, report, seconds
from fz.codec import Tokenizer
from fz.export.folder import in_turn as in_parts
from fz.models.architectures import untrained_model
from fz.models.loading import LoadedModel
from fz.models.settings import ModelSettings
from fz.runtime.devices import choose_accelerator

PROMPT_TOKENS, NEW_TOKENS = 8, 32


def run() -> None:
    for name, texts in (("code", code()), ("prose", prose())):
        training, held_out = [text for at, text in enumerate(texts) if at % 10], texts[::10]
        tokenizers = [Tokenizer.train(training, codec) for codec in ("compound", "baseline")]
        sides = [Writer(own, held_out, ModelSettings(size="small"), choose_accelerator("auto")) for own in tokenizers]
        for batch in (1, 64):
            rates = in_turn(*(partial(side.rate, batch) for side in sides), repeats=3)
            report(f"generating {name}, small, {batch} at once", *rates, "characters/s", at_least=1.4)
        exports = [side.exported() for side in sides]
        for batch in (1, 16):
            rates = in_turn(*(partial(export, batch) for export in exports), repeats=3)
            report(f"the same through an export's generate, {batch} at once", *rates, "characters/s", at_least=1.3)


class Writer:
    """A model that writes `texts`."""

    def __init__(self, tokenizer: Tokenizer, texts: list[str], settings: ModelSettings, device: str) -> None:
        self._tokenizer, self._ids = tokenizer, list(chain.from_iterable(tokenizer.encode_batch(texts)))
        self._chars_per_id = sum(map(len, texts)) / len(self._ids)
        self._settings = settings
        self._model = LoadedModel(untrained_model(settings, tokenizer, 512), tokenizer, {}).ready_on(device)

    def exported(self) -> Callable[[int], float]:
        """Return what gives the rate of `generate`. Its own choices stand for positions of the text."""
        model, num_parts = untrained_model(self._settings, self._tokenizer, 512), len(self._tokenizer.part_sizes)
        model = (in_parts(model) if num_parts > 1 else model).eval().to(self._model.device)
        ids = self._tokenizer.entries(np.array(self._ids[:PROMPT_TOKENS])).reshape(num_parts, -1).T.ravel()
        count = NEW_TOKENS * num_parts
        generate = partial(model.generate, min_new_tokens=count, max_new_tokens=count, suppress_tokens=[0])

        def rate(batch: int) -> float:
            prompts = torch.tensor(ids, device=model.device).expand(batch, -1)
            return batch * NEW_TOKENS * self._chars_per_id / seconds(generate, prompts)

        return rate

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
