"""GPT-2 and Qwen3 with a factored head, as fz trains and scores them: one id a position."""

from typing import Any, NoReturn

import torch
from transformers import AutoConfig, GPT2LMHeadModel, Qwen3ForCausalLM

from fz.errors import FzError
from fz.models.head import EXPORTED_TYPE, FactoredHead, PartPrediction


class _Factored:
    """What the two architectures share. Their config has `part_layout`."""

    def __init__(self: Any, config: Any) -> None:
        super().__init__(config)  # type: ignore[call-arg]
        self.head = FactoredHead(config.hidden_size, config.part_layout)
        self.post_init()

    def tables(self: Any) -> list[torch.Tensor]:
        """Return the vectors of each part."""
        return self.head.tables(self.get_input_embeddings().weight)

    def hidden_states(self: Any, input_ids: torch.Tensor, **options: Any) -> torch.Tensor:
        """Run the body on ids."""
        return self.base_model(inputs_embeds=self.head.embed(input_ids, self.tables()), **options).last_hidden_state

    def prediction(self: Any, hidden: torch.Tensor) -> PartPrediction:
        """Return what follows each row of hidden states."""
        return PartPrediction(self.head, self.tables(), hidden)

    def forward(self, *arguments: Any, **options: Any) -> NoReturn:
        raise FzError(
            "A compound model has no logits over fz's ids: it chooses an id's parts in turn. Score it with "
            "`fz.eval.score_documents`, or run `fz export` for a model that has logits and `generate`."
        )

    generate = forward


class FactoredGPT2(_Factored, GPT2LMHeadModel):
    """GPT-2 with a factored head."""


class FactoredQwen3(_Factored, Qwen3ForCausalLM):
    """Qwen3 with a factored head."""


def factored_kind(config: dict[str, Any]) -> tuple[Any, Any]:
    """Return the class of the model whose plain config has `part_layout`, and that config as its body's."""
    body = config["model_type"].removeprefix(EXPORTED_TYPE)
    own = {name: value for name, value in config.items() if name not in ("model_type", "auto_map")}
    return {"gpt2": FactoredGPT2, "qwen3": FactoredQwen3}[body], AutoConfig.for_model(body, **own)
