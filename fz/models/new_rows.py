"""Start the vectors of the entries that extend a model's tokenizer, so that it scores about as before from step 0.

The mean of a token's parts serves neither of a vector's two uses. When a token is read, its last part matters most.
When it is predicted, it should be as likely as its first part, times the chance that the rest follows. One forward
pass shows which directions of a vector decide its logit, and which of them acts as a bias. The figures were chosen on
SmolLM2-135M and the tuning text of Czech novels.
"""

import math
from collections.abc import Iterable
from itertools import chain
from typing import Any

import torch
import torch.nn.functional as F

from fz.models.network import evaluating, training_flops_per_token
from fz.tokenizers.interface import TokenizerProtocol

SAMPLE_CHARS = 4_000_000
_FIRST, _MIDDLE, _LAST = 0.45, 0.3, 0.7  # the weights of the parts in a vector that is read
_PULL = 3.0  # what a squared nat of error in a logit costs, where moving a vector by its whole length costs 1
_WINDOWS, _WINDOW_TOKENS = 8, 128
_RIDGE, _ROUNDS = 0.01, 6


@torch.no_grad()
def add_rows(model: Any, tokenizer: TokenizerProtocol, parts: list[list[int]], sample: Iterable[str]) -> float:
    """Give `model` the last entries of `tokenizer`, whose old ids are `parts`. Return the FLOPs that this took."""
    new, first = slice(tokenizer.vocab_size - len(parts), tokenizer.vocab_size), [own[0] for own in parts]
    if tokenizer.vocab_size > model.get_input_embeddings().num_embeddings:  # else it has rows to spare
        model.resize_token_embeddings(tokenizer.vocab_size, mean_resizing=False)
    table, output = model.get_input_embeddings().weight, model.get_output_embeddings()
    centre = table[[own[-1] for own in parts]].mean(0)
    weights = (torch.tensor([_FIRST, *[_MIDDLE] * (len(own) - 2), _LAST]) for own in parts)
    table[new] = torch.stack([centre + w @ (table[own] - centre) for w, own in zip(weights, parts, strict=True)])
    bias = torch.zeros(len(output.weight)) if getattr(output, "bias", None) is None else output.bias
    bias[new] = bias[first]

    ids = torch.tensor([*chain.from_iterable(tokenizer.encode_batch(sample))])
    states = _states(model, ids)
    rows, target = table[new], output.weight[first]
    if output.weight is table:  # keep it as it is read, but for the directions in which the states vary
        pull = _PULL / target.square().sum(1).mean() * states.T.cov()
        target = rows + torch.linalg.solve(torch.eye(len(pull)) + pull, pull @ (target - rows).T).T
    counts = torch.bincount(ids, minlength=tokenizer.vocab_size) + 0.5
    old_mass = F.linear(states, output.weight[: new.start], bias[: new.start]).logsumexp(1, keepdim=True)
    direction, logits = _bias_direction(states), F.linear(states, target, bias[new])
    shifts, wanted = torch.zeros(len(parts)), (len(states) * counts[new] / counts.sum()).log()
    for _ in range(_ROUNDS):  # until each new token is, on average, as likely as it is frequent
        shifted = logits + (states @ direction)[:, None] * shifts
        shifts += wanted - (shifted - old_mass.logaddexp(shifted.logsumexp(1, keepdim=True))).logsumexp(0)
    output.weight[new] = target + shifts[:, None] * direction
    return len(states) * training_flops_per_token(model, _WINDOW_TOKENS) / 3  # a forward pass is a third of a step


def _states(model: Any, ids: torch.Tensor) -> torch.Tensor:
    """Return what the output layer gets in a few windows from all over the text."""
    length = min(_WINDOW_TOKENS, len(ids), getattr(model.config, "max_position_embeddings", None) or math.inf)
    starts = torch.linspace(0, len(ids) - length, _WINDOWS, dtype=torch.float64).long()
    windows, found = ids[starts[:, None] + torch.arange(length)], []

    def keep(layer: Any, inputs: tuple[torch.Tensor]) -> torch.Tensor:
        found.append(inputs[0].flatten(0, 1))
        return inputs[0][:, :1]  # the logits are not needed

    with model.get_output_embeddings().register_forward_pre_hook(keep), evaluating(model):
        model(input_ids=windows, attention_mask=torch.ones_like(windows), use_cache=False)
    return found[0]


def _bias_direction(states: torch.Tensor) -> torch.Tensor:
    """Return the short vector whose product with a state is most nearly 1."""
    mean, moments = states.mean(0), states.T @ states / len(states)
    direction = torch.linalg.solve(moments + _RIDGE * moments.diag().mean() * torch.eye(len(mean)), mean)
    return direction / (direction @ mean)
