"""An exported `compound` as a model of vLLM, with one id and one pass of the layers a position. See `vllm_plugin`."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from vllm.model_executor.models.gpt2 import GPT2LMHeadModel
from vllm.model_executor.models.qwen3 import Qwen3ForCausalLM
from vllm.v1.outputs import SamplerOutput
from vllm.v1.sample.sampler import Sampler

from fz.export.tokenizer.compound import FIRST_POSITION_ID
from fz.models.head import FactoredHead
from fz.tokenizers.vocabulary import PAD_ID, SEP_ID


class CompoundForCausalLM(torch.nn.Module):
    """vLLM's own GPT-2 or Qwen3, between the sum of a position's parts and the factored head."""

    def __init__(self, *, vllm_config: Any, prefix: str = "") -> None:
        super().__init__()
        config = vllm_config.model_config.hf_config
        kind = GPT2LMHeadModel if config.model_type.endswith("gpt2") else Qwen3ForCausalLM
        self.body, self.head = (
            kind(vllm_config=vllm_config, prefix=prefix),
            FactoredHead(config.hidden_size, config.part_layout),
        )
        self.table = torch.nn.Parameter(torch.empty(config.vocab_size, config.hidden_size))  # vLLM repacks its own

    def embed_input_ids(self, input_ids: torch.Tensor) -> torch.Tensor:
        is_alone, tables = input_ids < FIRST_POSITION_ID, self.head.tables(self.table)
        summed = self.head.embed((input_ids - FIRST_POSITION_ID).clamp(min=0), tables)
        return summed + is_alone[:, None] * (self.table[input_ids * is_alone] - self.table[PAD_ID])

    def forward(self, input_ids: torch.Tensor, positions: torch.Tensor, **options: Any) -> torch.Tensor:
        return self.body(None, positions, inputs_embeds=self.embed_input_ids(input_ids))

    def compute_logits(self, hidden_states: torch.Tensor) -> torch.Tensor:
        """Hand the states on to the sampler, since a part's logits depend on what is sampled before it."""
        hidden_states.compound = self  # type: ignore[attr-defined]
        return hidden_states

    def sample(self, state: torch.Tensor, sampler: Any, metadata: Any) -> torch.Tensor:
        """Choose each part with vLLM's own sampler, and so with each request's temperature, limits and seed."""
        tables, num_entries = self.head.tables(self.table), sum(size for size, _, _ in self.head.layout)
        num_prefixes, parts = len(tables[0]), list[torch.Tensor]()
        tables[0] = torch.cat([tables[0], self.table[num_entries:]])  # an added token stands where a prefix may
        for step, table in zip([*self.head.steps, None], tables, strict=True):
            logits = F.linear(state, table).float()
            logits[:, PAD_ID] -= torch.inf if len(parts) == 1 else 0
            parts.append(sampler.sample(logits, metadata)[0].long())
            state = step(state, table[parts[-1]]) if step else state
        ids = FIRST_POSITION_ID + sum(
            part * stride for part, (_, stride, _) in zip(parts, self.head.layout, strict=True)
        )
        ids = torch.where(parts[1] == SEP_ID, SEP_ID, ids)
        return torch.where(parts[0] >= num_prefixes, parts[0] - num_prefixes + num_entries, ids)

    def load_weights(self, weights: Iterable[tuple[str, torch.Tensor]]) -> None:
        own = dict(weights)
        self.head.load_state_dict(
            {name.partition(".head.")[2]: own.pop(name) for name in list(own) if ".head." in name}
        )
        self.table.data.copy_(next(own[name] for name in own if name.endswith(("wte.weight", "embed_tokens.weight"))))
        self.body.load_weights(own.items())


_stock_forward = Sampler.forward


def _forward(sampler: Any, logits: torch.Tensor, sampling_metadata: Any, *arguments: Any, **options: Any) -> Any:
    if (model := getattr(logits, "compound", None)) is None:
        return _stock_forward(sampler, logits, sampling_metadata, *arguments, **options)
    return SamplerOutput(model.sample(logits, sampler, sampling_metadata).int()[:, None], None)


Sampler.forward = _forward
