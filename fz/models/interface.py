"""The Model interface: all that training, scoring and generation know of a network."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
import torch

# From the logits of one part of an id, a row each, and from each row's earlier parts, to each row's entry.
Pick = Callable[[torch.Tensor, list[tuple[int, ...]]], list[int]]


class Prediction(Protocol):
    """What a model expects next, at each of some positions."""

    def choose(self, pick: Pick) -> list[int]:
        """Return an id for each position. `pick` masks and samples, and is called once for each part of an id."""

    def log_probabilities(self, position: int, ids: np.ndarray) -> np.ndarray:
        """Return the log-probability of each of `ids` at one position."""


class Decoder(Protocol):
    """A batch of sequences that grow, with whatever the model caches of them."""

    def read(self, ids: list[list[int]]) -> Prediction:
        """Append `ids` to each row: a prompt at first, and then one id. Return what follows each row."""

    def keep(self, rows: list[int]) -> None:
        """Drop all rows but these, which then stand in this order."""


class Model(Protocol):
    """A causal language model over the ids of one tokenizer.

    No caller asks for the logits of every id, since a model need not have them: it may choose an id in parts, each
    from a small table. All tensors are batch × position and on `device`, and `targets` are shifted by one already.
    Rows of ids begin with the tokenizer's `start_id`, and are no longer than `context_length`.

    `loss` is for training. Call the other methods that run the model within `with model.evaluating()`, as a task
    always is.
    """

    @property
    def device(self) -> torch.device: ...

    @property
    def context_length(self) -> int:
        """How many positions fz gives it at once."""

    def num_parameters(self) -> int:
        """Return the number of weights that inference needs."""

    def flops_per_token(self, context_length: int) -> int:
        """Return the operations that training spends on one position."""

    def loss(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """Return the mean negative log-probability of `targets`, with its gradient."""

    def evaluating(self) -> AbstractContextManager[None]:
        """Run in full float32, without dropout or gradients, for the length of a `with`. It may be nested."""

    def log_probabilities(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """Return the log-probability of each of `targets`. Rows may be padded on the right, with any id."""

    def predict(self, rows: list[list[int]], count: int = 1) -> Prediction:
        """Return what follows each of the last `count` positions of each row, row after row."""

    def decoder(self, capacity: int) -> Decoder:
        """Return an empty batch that can hold this many positions a row."""
