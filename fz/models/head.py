"""The factored head, for ids that are a prefix, a base and a case.

One table holds the vectors of all three parts. A position is read as the sum of its three. The next one is chosen a
part at a time: each part's logits come from its rows of that table, and then the chosen vector is added to the state,
which passes a small MLP. So an id's probability is the product of its parts', and no logit depends on a later part.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from fz.models.interface import Pick
from fz.models.settings import HEAD_STEP_WIDTHS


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
    """The steps between the parts. `table` is the model's embeddings, whose rows are bases, prefixes and cases."""

    def __init__(self, width: int, sizes: Sequence[int]) -> None:
        super().__init__()
        self.num_prefixes, self.num_bases, self.num_cases = sizes
        self.num_ids = self.num_prefixes * self.num_bases * self.num_cases
        self.steps = torch.nn.ModuleList(_Step(width, max(int(width * share), 1)) for share in HEAD_STEP_WIDTHS)

    def parts(self, ids: torch.Tensor) -> list[torch.Tensor]:
        """Return the prefix, base and case of each id."""
        return [ids // (self.num_bases * self.num_cases), ids % self.num_bases, ids // self.num_bases % self.num_cases]

    def tables(self, table: torch.Tensor) -> list[torch.Tensor]:
        """Return the vectors of the prefixes, of the bases and of the cases."""
        bases, prefixes, cases = table.split([self.num_bases, self.num_prefixes, self.num_cases])
        return [prefixes, bases, cases]

    def embed(self, ids: torch.Tensor, tables: Sequence[torch.Tensor]) -> torch.Tensor:
        """Return what the model reads for each id."""
        prefix, base, case = map(F.embedding, self.parts(ids), tables)
        return prefix + base + case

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
        return [(prefix * head.num_cases + case) * head.num_bases + base for prefix, base, case in chosen]

    def log_probabilities(self, position: int, ids: np.ndarray) -> np.ndarray:
        """Ids with the same prefix share the logits of their bases. An open id has the probability of its prefix."""
        head, (prefixes, bases, cases), state = self._head, self._tables, self._hidden[position]
        wanted = torch.as_tensor(ids, dtype=torch.int64, device=state.device)
        is_whole = wanted < head.num_ids
        prefix, base, case = head.parts(wanted[is_whole])
        distinct, which = prefix.unique(return_inverse=True)
        after_prefix = head.steps[0](state, prefixes[distinct])
        after_base = head.steps[1](after_prefix[which], bases[base])
        totals = F.linear(state, prefixes).log_softmax(-1)
        totals = totals[torch.where(is_whole, head.parts(wanted)[0], wanted - head.num_ids)]
        totals[is_whole] += F.linear(after_prefix, bases).log_softmax(-1)[which, base]
        totals[is_whole] += F.linear(after_base, cases).log_softmax(-1).gather(1, case[:, None])[:, 0]
        return totals.cpu().numpy()
