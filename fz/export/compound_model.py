"""The model of an exported `compound`, which reads and writes a position as its parts in turn. An export carries this.

To other programs it is an ordinary causal model. Each id is an entry of the one table, and its range tells which part
it is. The layers run once a position, when its last part comes. A special or an added token is a position by itself.

Trainers such as TRL's multiply the last hidden state by the output matrix themselves. So the logits are just that
product: a few further dimensions of the state rule out the other parts' ranges, and give the special tokens their due.
"""

import inspect
from typing import Any

import torch
import torch.nn.functional as F
import transformers
from transformers import Cache, DynamicCache, GenerationMixin
from transformers.cache_utils import DynamicLayer
from transformers.loss.loss_utils import ForCausalLMLoss
from transformers.modeling_outputs import BaseModelOutput, CausalLMOutputWithPast

from fz.errors import FzError
from fz.models.head import EXPORTED_TYPE, FactoredHead
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, PAD_ID, SEP_ID

_RULED_OUT = -1e4  # finite, so that an entropy or a mean of logits stays a number
_CACHE = "cache" if "cache" in inspect.signature(transformers.GPT2Model.forward).parameters else "past_key_values"
_BASE = 1  # the part whose range has the special tokens


class _Progress(DynamicLayer):
    """What a cache holds of each row beside the layers' keys and values. It stands first, so lengths count ids."""

    num_ids = 0
    rows: list[torch.Tensor]  # the parts of an open position, the last hidden state, and which slots are filled

    def get_seq_length(self) -> int:
        return self.num_ids

    def reorder_cache(self, beam_idx: torch.Tensor) -> None:
        self.rows = [tensor[beam_idx.to(tensor.device)] for tensor in self.rows]


class _Body:
    """Gives the state after each id, where the stock body that it wraps gives one for each position."""

    def __init__(self: Any, config: Any) -> None:
        super().__init__(config)  # type: ignore[call-arg]
        self.head = FactoredHead(config.hidden_size, config.part_layout)
        self.post_init()

    def forward(
        self: Any,
        input_ids: torch.Tensor,
        attention_mask: torch.Tensor | None = None,
        position_ids: torch.Tensor | None = None,
        cache: Cache | None = None,
        logits_to_keep: int | torch.Tensor = 0,
        **options: Any,
    ) -> BaseModelOutput:
        """Return the states after the last `logits_to_keep` ids, or after all. Padding may stand anywhere."""
        table, num_parts = self.get_input_embeddings().weight, len(self.head.layout)
        if position_ids is not None and attention_mask is None and (position_ids.diff() < 0).any():
            raise FzError("A compound model takes one text a row. Turn off padding_free, and the packing that uses it.")
        has_begun = cache is not None and cache.get_seq_length()
        progress: Any = cache.layers[0] if cache is not None and has_begun else self._begin(cache, input_ids)
        pending, hidden, filled = progress.rows
        ids = input_ids.to(table.device)
        if attention_mask is not None:
            ids = ids.masked_fill(attention_mask[:, -ids.shape[1] :].to(ids.device) == 0, -1)
        entries, ends, next_parts = (
            own[:, num_parts:] for own in self._positions(torch.cat([pending, ids], 1), self.parts_of_entries())
        )
        if count := int(ends.sum(1).max()):
            columns = (~ends).argsort(dim=1, stable=True)[:, :count]
            filled = torch.cat([filled, ends.gather(1, columns)], 1)
            places = (filled.cumsum(1)[:, -count:] - 1).clamp(min=0)
            if places.max() >= getattr(self.config, "n_positions", torch.inf):
                raise FzError(f"This model reads at most {self.config.n_positions} positions. Give it fewer ids.")
            inputs = self.get_input_embeddings()(_at(entries, columns)).sum(2)
            options = {"use_cache": cache is not None, "attention_mask": filled, "position_ids": places}
            options[_CACHE] = None if cache is None else Cache(layers=cache.layers[1:])
            found = super().forward(inputs_embeds=inputs, **options).last_hidden_state  # type: ignore[misc]
            hidden = torch.cat([hidden.to(found.dtype), found.to(hidden.device)], 1)
        latest, is_open = ends.cumsum(1), torch.arange(num_parts, device=ids.device) < next_parts[:, -1:]
        progress.rows = [entries[:, -1].masked_fill(~is_open, -1), _at(hidden, latest[:, -1:]), filled]
        progress.num_ids += ids.shape[1]
        kept = slice(-logits_to_keep, None) if isinstance(logits_to_keep, int) else logits_to_keep
        return BaseModelOutput(self._states(_at(hidden, latest[:, kept]), entries[:, kept], next_parts[:, kept]))

    def parts_of_entries(self: Any) -> torch.Tensor:
        """Return the part that each id is, or the number of parts for one that is a position by itself."""
        table, layout = self.get_input_embeddings().weight, self.head.layout
        parts = torch.full((len(table),), len(layout), device=table.device)
        for part, (size, _, first) in enumerate(layout):
            parts[first : first + size] = part
        parts[:FIRST_BYTE_ID] = len(layout)
        return parts

    def routing(self: Any) -> torch.Tensor:
        """Return the output matrix's further columns: one for each part, then [PAD], [SEP] and the empty prefix."""
        parts, layout = self.parts_of_entries(), self.head.layout
        columns = parts.new_zeros(len(parts), len(layout) + 3, dtype=self.dtype)
        columns[:, : len(layout)] = _RULED_OUT * (parts[:, None] % len(layout) != torch.arange(len(layout)).to(parts))
        columns[:FIRST_BYTE_ID, _BASE] = 0
        columns[[PAD_ID, SEP_ID, layout[0][2]], [-3, -2, -1]] = 1
        return columns

    def _begin(self: Any, cache: Cache | None, ids: torch.Tensor) -> _Progress:
        """Before a row's first position there is no hidden state, so that position's parts are guessed from zeros."""
        table, progress = self.get_input_embeddings().weight, _Progress()
        pending = torch.full((len(ids), len(self.head.layout)), -1, device=table.device)
        progress.rows = [pending, table.new_zeros(len(ids), 1, table.shape[1]), pending[:, :0].bool()]
        if cache is not None:
            cache.layers = [progress, *(DynamicLayer() for _ in range(self.config.num_hidden_layers))]
        return progress

    def _positions(self: Any, ids: torch.Tensor, parts_of: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return for each id, of which -1 is padding: its position's entries so far, whether it ends that position, and
        the part that comes next. A part that is missing is empty.
        """
        num_parts, columns = len(self.head.layout), torch.arange(ids.shape[1], device=ids.device)
        parts = parts_of[ids].masked_fill(ids < 0, -1)
        ends = parts >= num_parts - 1
        own = parts.masked_fill(parts == num_parts, _BASE)[..., None] == columns[:num_parts]
        marks = torch.cat([own, ends[..., None], ids[..., None] >= 0], 2)
        *_, last_end, last = (latest := torch.where(marks, columns[:, None], -1).cummax(1).values).unbind(2)
        earlier_end = F.pad(last_end, (1, -1), value=-1)
        given = ids.gather(1, latest[..., :num_parts].flatten(1).clamp(min=0)).view_as(own)
        empty = ids.new_tensor([first for _, _, first in self.head.layout])
        entries = torch.where(latest[..., :num_parts] > earlier_end[..., None], given, empty)
        return entries, ends, (parts.gather(1, last.clamp(min=0)) + 1) * (last > last_end)

    def _states(self: Any, hidden: torch.Tensor, entries: torch.Tensor, next_parts: torch.Tensor) -> torch.Tensor:
        table, states = self.get_input_embeddings().weight, hidden.clone()
        for part, step in enumerate(self.head.steps):
            if (is_past := next_parts > part).any() or self.training:
                states[is_past] = step(states[is_past], table[entries[..., part][is_past]]).to(states.dtype)
        extra = states.new_zeros(*next_parts.shape, 3)
        extra[..., :2] = _RULED_OUT * ((next_parts == _BASE) & (entries[..., 0] == self.head.layout[0][2]))[..., None]
        if (is_first := next_parts == 0).any():
            extra[is_first] = self._special_shifts(hidden[is_first]).to(extra.dtype)
        return torch.cat([states, F.one_hot(next_parts, len(self.head.layout)).to(states.dtype), extra], -1)

    def _special_shifts(self: Any, hidden: torch.Tensor) -> torch.Tensor:
        """Return what to add to the logits of [PAD], [SEP] and the empty prefix.

        In fz, [SEP] is a base after the empty prefix. Here it is one id, so it takes that share of the empty prefix.
        [PAD] takes the shares that spell no text. So every text has the probability that fz gives it.
        """
        prefixes, bases, *others = tables = self.head.tables(self.get_input_embeddings().weight)
        parts = [hidden.new_full((len(hidden),), value, dtype=torch.int64) for value in (0, SEP_ID, 0)]
        _, state, *later = self.head(hidden, parts, tables)
        of_bases = F.linear(state, bases).float().log_softmax(1)
        rest: Any = sum(F.linear(*pair).float().log_softmax(1)[:, 0] for pair in zip(later, others, strict=True))
        unspelled = of_bases[:, SEP_ID] + torch.log(-torch.expm1(rest.clamp(max=-1e-12)))
        shares = [of_bases[:, PAD_ID].logaddexp(unspelled), of_bases[:, SEP_ID] + rest]
        logits = F.linear(hidden, torch.cat([bases[:FIRST_BYTE_ID], prefixes[:1]])).float()
        return torch.stack([*shares, of_bases[:, FIRST_BYTE_ID:].logsumexp(1)], 1) + logits[:, -1:] - logits


def _at(values: torch.Tensor, columns: torch.Tensor) -> torch.Tensor:
    return values.take_along_dim(columns[..., None], 1)


class _OutputLayer(torch.nn.Module):
    """The embeddings with the further columns, for a trainer that wants the output matrix."""

    bias = None
    body: Any

    def __init__(self, body: Any) -> None:
        super().__init__()
        vars(self)["body"] = body  # not a submodule, or its weights would be listed twice

    @property
    def weight(self) -> torch.Tensor:
        return torch.cat([self.body.get_input_embeddings().weight, self.body.routing()], 1)

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        """Multiply by `weight`, but skip each range that no row may choose from."""
        table, layout = self.body.get_input_embeddings().weight, self.body.head.layout
        states, extra = states.split([table.shape[1], len(layout) + 3], -1)
        logits = F.linear(extra, self.body.routing())
        due = zip(layout, extra.flatten(0, -2)[:, :-3].any(0).tolist(), strict=True)
        rows = [(max(first, FIRST_BYTE_ID), first + size) for (size, _, first), is_due in due if is_due]
        for start, stop in [(0, FIRST_BYTE_ID), *rows, (sum(size for size, _, _ in layout), len(table))]:
            logits[..., start:stop] += F.linear(states, table[start:stop])
        return logits


class _InTurn:
    """What the two architectures share."""

    _is_stateful = True  # a cache cannot be cut back, so `generate` refuses to draft tokens
    _can_compile_fullgraph = False

    def __init__(self: Any, config: Any) -> None:
        super().__init__(config)  # type: ignore[call-arg]
        setattr(self, self.base_model_prefix, self.body_class(config))
        self.lm_head = _OutputLayer(self.base_model)
        self.post_init()

    def forward(
        self: Any,
        input_ids: torch.Tensor,
        attention_mask: torch.Tensor | None = None,
        position_ids: torch.Tensor | None = None,
        cache: Cache | None = None,
        past_key_values: Cache | None = None,
        labels: torch.Tensor | None = None,
        use_cache: bool | None = None,
        logits_to_keep: int | torch.Tensor = 0,
        **options: Any,
    ) -> CausalLMOutputWithPast:
        """Return the logits after each id, and the mean loss if there are `labels`, which are shifted here."""
        cache = past_key_values if cache is None else cache
        if cache is None and use_cache and not self.training:
            cache = DynamicCache()
        states = self.base_model(input_ids, attention_mask, position_ids, cache, logits_to_keep).last_hidden_state
        logits, loss = self.lm_head(states), None
        if labels is not None:
            if attention_mask is not None:  # after padding on the left, nothing has been read
                labels = labels.masked_fill(attention_mask.cumsum(1) <= 1, -100)
            loss = ForCausalLMLoss(logits, labels, logits.shape[-1], **options)
        hidden_states = (states,) if options.get("output_hidden_states") else None
        return CausalLMOutputWithPast(loss, logits, cache, hidden_states)

    def get_output_embeddings(self: Any) -> _OutputLayer:
        return self.lm_head

    def resize_token_embeddings(self: Any, *arguments: Any, **options: Any) -> torch.nn.Embedding:
        return self.base_model.resize_token_embeddings(*arguments, **options)

    def generate(self: Any, *arguments: Any, **options: Any) -> Any:
        """Generate as any model does. `stop_strings` are looked for in the decoded text."""
        config = options.get("generation_config") or self.generation_config
        if (stop_strings := options.get("stop_strings", config.stop_strings)) and options.get("tokenizer"):
            criteria = [*options.get("stopping_criteria", ()), *options["tokenizer"].stopping_criteria(stop_strings)]
            options |= {"stopping_criteria": criteria, "stop_strings": None}
        return super().generate(*arguments, **options)  # type: ignore[misc]


class CompoundGPT2Config(transformers.GPT2Config):
    """Its own `model_type` keeps a stock class from loading the weights without the head."""

    model_type = EXPORTED_TYPE + "gpt2"


class CompoundQwen3Config(transformers.Qwen3Config):
    """As `CompoundGPT2Config`."""

    model_type = EXPORTED_TYPE + "qwen3"


class _GPT2Body(_Body, transformers.GPT2Model):
    config_class = CompoundGPT2Config


class _Qwen3Body(_Body, transformers.Qwen3Model):
    config_class = CompoundQwen3Config


class CompoundGPT2(_InTurn, transformers.GPT2PreTrainedModel, GenerationMixin):
    """GPT-2 with a factored head."""

    config_class, body_class = CompoundGPT2Config, _GPT2Body


class CompoundQwen3(_InTurn, transformers.Qwen3PreTrainedModel, GenerationMixin):
    """Qwen3 with a factored head."""

    config_class, body_class = CompoundQwen3Config, _Qwen3Body
