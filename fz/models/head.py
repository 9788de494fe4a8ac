"""The factored head, for ids that have several parts, such as a prefix, a base and a case.

One table holds the vectors of all parts. A position is read as the sum of its parts'. The next one is chosen a
part at a time: each part's logits come from its rows of that table, and then the chosen vector is added to the state,
which passes a small MLP. So an id's probability is the product of its parts', and no logit depends on a later part.
"""

import math
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from fz.models.interface import Pick
from fz.tokenizers.interface import head_step_widths

EXPORTED_TYPE = "fz_factored_"  # begins the `model_type` of an export


class _Step(torch.nn.Module):
    """Tells the state which entry was chosen."""

    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.chosen_norm, self.norm = torch.nn.RMSNorm(width, 1e-6), torch.nn.RMSNorm(width, 1e-6)
        self.up, self.down = torch.nn.Linear(width, 2 * inner, bias=False), torch.nn.Linear(inner, width, bias=False)

    def forward(self, state: torch.Tensor, chosen: torch.Tensor) -> torch.Tensor:
        state = state + self.chosen_norm(chosen)
        gate, value = self.up(state).chunk(2, -1)
        return self.norm(state + self.down(F.silu(gate) * value))


class FactoredHead(torch.nn.Module):
    """The steps between the parts. `layout` is the tokenizer's: each part's size, stride and first entry."""

    def __init__(self, width: int, layout: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.layout, self.num_ids = layout, math.prod(size for size, _, _ in layout)
        shares = head_step_widths(len(layout))
        self.steps = torch.nn.ModuleList(_Step(width, max(int(width * share), 1)) for share in shares)

    def parts(self, ids: torch.Tensor | np.ndarray) -> list[Any]:
        """Return each part of each id."""
        return [ids // stride % size for size, stride, _ in self.layout]

    def tables(self, table: torch.Tensor) -> list[torch.Tensor]:
        """Return the vectors of each part, from the model's embeddings."""
        sizes = dict(sorted((first, size) for size, _, first in self.layout))
        added = len(table) - sum(sizes.values())  # to an export, by its user
        pieces = dict(zip(sizes, table.split([*sizes.values(), added]), strict=False))
        return [pieces[first] for _, _, first in self.layout]

    def embed(self, ids: torch.Tensor, tables: Sequence[torch.Tensor]) -> torch.Tensor:
        """Return what the model reads for each id."""
        first, *others = map(F.embedding, self.parts(ids), tables)
        return sum(others, first)

    def forward(self, hidden: torch.Tensor, parts: Sequence[torch.Tensor], tables: Sequence[torch.Tensor]) -> list[Any]:
        """Return the state from which each of the `parts` of some targets is predicted."""
        states = [hidden]
        for step, entries, table in zip(self.steps, parts, tables, strict=False):
            states.append(step(states[-1], F.embedding(entries, table)))
        return states

    def log_probabilities(self, hidden: torch.Tensor, ids: torch.Tensor, tables: Sequence[torch.Tensor]) -> Any:
        """Return the log-probability of each of `ids` after the hidden state that goes with it."""
        parts = self.parts(ids)
        losses = [
            F.cross_entropy(F.linear(state, table).flatten(0, -2).float(), entries.flatten(), reduction="none")
            for state, entries, table in zip(self(hidden, parts, tables), parts, tables, strict=True)
        ]
        return -torch.stack(losses).sum(0).view_as(ids)


class PartPrediction:
    """What follows each row of `hidden`, behind the Prediction interface."""

    def __init__(self, head: FactoredHead, tables: list[torch.Tensor], hidden: torch.Tensor) -> None:
        self._head, self._tables, self._hidden = head, tables, hidden

    def choose(self, pick: Pick) -> list[int]:
        head, state = self._head, self._hidden
        chosen: list[tuple[int, ...]] = [()] * len(state)
        for step, table in zip([*head.steps, None], self._tables, strict=True):
            entries = pick(F.linear(state, table).float(), chosen)
            chosen = [(*earlier, entry) for earlier, entry in zip(chosen, entries, strict=True)]
            state = step(state, table[entries]) if step else state
        return [sum(value * part[1] for value, part in zip(own, head.layout, strict=True)) for own in chosen]

    def log_probabilities(self, position: int, ids: np.ndarray) -> np.ndarray:
        """Ids that begin with the same parts share the next one's logits. An open id has only its first parts."""
        tables, states = self._tables, self._hidden[position][None]
        indices = self._indices(ids.astype(np.int64))
        sent = iter(torch.as_tensor(np.concatenate(indices), device=states.device).split(list(map(len, indices))))
        totals = F.linear(states[0], tables[0]).log_softmax(-1)[next(sent)]
        for step, (table, next_table) in zip(self._head.steps, pairwise(tables), strict=True):
            earlier, entries, going_on, rows, wanted = islice(sent, 5)
            states = step(states[earlier], table[entries])
            totals[going_on] += F.linear(states, next_table).log_softmax(-1)[rows, wanted]
        return totals.cpu().numpy()

    def _indices(self, ids: np.ndarray) -> list[np.ndarray]:
        """Return the first parts, and then what each step looks up. On a GPU, each mask would make the host wait."""
        parts, counts = self._head.parts(ids), ids // self._head.num_ids
        indices, rows = [parts[0]], np.zeros_like(ids)  # each id's row of the states
        for at, size in enumerate(map(len, self._tables[:-1])):
            going_on = np.flatnonzero((counts == 0) | (counts > at + 1))
            distinct, rows[going_on] = np.unique((rows * size + parts[at])[going_on], return_inverse=True)
            indices += [*np.divmod(distinct, size), going_on, rows[going_on], parts[at + 1][going_on]]
        return indices
