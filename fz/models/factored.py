"""GPT-2 and Qwen3 with a factored head, as `transformers` models that train and generate. An export carries this."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import torch
import transformers
from transformers import GPT2Config, GPT2LMHeadModel, Qwen3Config, Qwen3ForCausalLM
from transformers.utils import ModelOutput

from fz.errors import FzError
from fz.models.decoding import make_decoder
from fz.models.head import FactoredHead, PartPrediction

_IGNORED_LABEL = -100
_OWN_TYPE = "fz_factored_"
# What may act on each part by itself. Any other logits processor would take an entry for an id.
_SAMPLING = ("TemperatureLogitsWarper", "TopKLogitsWarper", "TopPLogitsWarper", "MinPLogitsWarper")
_NOT_GENERATED = ("penalty_alpha", "prompt_lookup_num_tokens", "dola_layers", "return_dict_in_generate")


@dataclass
class FactoredOutput(ModelOutput):
    """`log_probabilities` are those of each label, or else each input id, after the first. Where one is ignored, 0."""

    loss: torch.Tensor | None = None
    log_probabilities: torch.Tensor | None = None

    @property
    def logits(self) -> NoReturn:
        raise FzError(
            "A compound model has no logits over its ids: it chooses an id's parts in turn. "
            "Use the `loss` or the `log_probabilities` of this output, or `generate`."
        )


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

    def forward(
        self: Any,
        input_ids: torch.Tensor | None = None,
        attention_mask: torch.Tensor | None = None,
        position_ids: torch.Tensor | None = None,
        labels: torch.Tensor | None = None,
        **options: Any,
    ) -> FactoredOutput:
        """Score the ids, and give the mean loss if there are `labels`, which are shifted here."""
        num_labels = options.pop("num_items_in_batch", None)
        _refuse([name for name, value in options.items() if value is not None and _asks_for_more(name, value)])
        if input_ids is None:
            raise FzError("A compound model needs `input_ids`.")
        if position_ids is None and attention_mask is not None:  # padding on the left then changes nothing
            position_ids = (attention_mask.cumsum(1) - 1).clamp(min=0)
        hidden = self.hidden_states(
            input_ids, attention_mask=attention_mask, position_ids=position_ids, use_cache=False
        )
        targets = (input_ids if labels is None else labels)[:, 1:]
        counts = targets != _IGNORED_LABEL
        if attention_mask is not None:
            counts &= (attention_mask[:, 1:] * attention_mask[:, :-1]).bool()
        scores = self.head.log_probabilities(hidden[:, :-1], targets * counts, self.tables()) * counts
        loss = None if labels is None else -scores.sum() / (counts.sum() if num_labels is None else num_labels)
        return FactoredOutput(loss=loss, log_probabilities=scores)

    def generate(self: Any, *arguments: Any, streamer: Any = None, **options: Any) -> torch.Tensor:
        """Generate greedily or by sampling. A temperature, `top_k`, `top_p` or `min_p` acts on each part of an id."""
        given = ("assistant_model", "custom_generate", "inputs_embeds", "cache", "past_key_values", "token_healing")
        _refuse([name for name in given if options.get(name) is not None and options[name] is not False])
        if (stop_strings := options.pop("stop_strings", None)) and (tokenizer := options.get("tokenizer")):
            stock = options.get("stopping_criteria") or []
            options["stopping_criteria"] = [*stock, *tokenizer.stopping_criteria(stop_strings)]
        elif stop_strings:
            raise FzError("`stop_strings` needs the tokenizer. Pass tokenizer=tokenizer.")
        loop = partial(_generate, streamer)
        return super().generate(*arguments, streamer=streamer, custom_generate=loop, **options)  # type: ignore[misc]

    def resize_token_embeddings(self: Any, new_num_tokens: int | None = None, *arguments: Any, **options: Any) -> Any:
        if new_num_tokens not in (None, self.config.vocab_size):
            _refuse(["resize_token_embeddings"])
        return self.get_input_embeddings()


def _asks_for_more(option: str, value: Any) -> bool:
    return option not in ("use_cache", "return_dict") and value is not False


def _refuse(names: Sequence[str]) -> None:
    if names:
        raise FzError(f"`{names[0]}` is not supported by a compound model, which chooses an id in parts. Leave it out.")


def _generate(
    streamer: Any,
    model: Any,
    input_ids: torch.Tensor,
    logits_processor: Any,
    stopping_criteria: Any,
    generation_config: Any,
    **inputs: Any,
) -> torch.Tensor:
    """The loop of `generate`, which has read the settings, made the processors and streamed the prompt."""
    config, known = generation_config, tuple(getattr(transformers, name) for name in _SAMPLING)
    _refuse([name for name in _NOT_GENERATED if getattr(config, name, None)] + ["num_beams"] * (config.num_beams > 1))
    constraints = [processor for processor in logits_processor if hasattr(processor, "for_part")]
    warpers = [processor for processor in logits_processor if processor not in constraints]
    _refuse([type(warper).__name__ for warper in warpers if not isinstance(warper, known)])

    def pick(scores: torch.Tensor, chosen: list[tuple[int, ...]]) -> list[int]:
        for constraint in constraints:
            scores = constraint.for_part(input_ids, scores, chosen)
        for warper in warpers:
            scores = warper(input_ids, scores)
        return (scores.softmax(1).multinomial(1)[:, 0] if config.do_sample else scores.argmax(1)).tolist()

    mask = inputs.get("attention_mask")
    unread = [row.tolist() for row in (input_ids if mask is None else map(torch.masked_select, input_ids, mask.bool()))]
    decoder = make_decoder(model.base_model, model.hidden_states, model.prediction, config.max_length)
    is_done = input_ids.new_zeros(len(input_ids), dtype=torch.bool)
    while not is_done.all():
        ids = input_ids.new_tensor(decoder.read(unread).choose(pick)).masked_fill(is_done, config.pad_token_id or 0)
        input_ids, unread = torch.cat([input_ids, ids[:, None]], 1), ids[:, None].tolist()
        if streamer:
            streamer.put(ids.cpu())
        is_done |= stopping_criteria(input_ids, None)
    if streamer:
        streamer.end()
    return input_ids


class FactoredGPT2Config(GPT2Config):
    """An export's config. Its own `model_type` keeps a stock class from loading the weights without the head."""

    model_type = _OWN_TYPE + "gpt2"


class FactoredQwen3Config(Qwen3Config):
    """An export's config, as `FactoredGPT2Config`."""

    model_type = _OWN_TYPE + "qwen3"


class FactoredGPT2(_Factored, GPT2LMHeadModel):
    """GPT-2 with a factored head."""

    config_class = FactoredGPT2Config


class FactoredQwen3(_Factored, Qwen3ForCausalLM):
    """Qwen3 with a factored head."""

    config_class = FactoredQwen3Config


def factored_kind(config: dict[str, Any]) -> tuple[Any, Any]:
    """Return the class of the model whose plain config has `part_layout`, and that config as its body's."""
    body = config["model_type"].removeprefix(_OWN_TYPE)
    own = {name: value for name, value in config.items() if name not in ("model_type", "auto_map")}
    return {"gpt2": FactoredGPT2, "qwen3": FactoredQwen3}[body], transformers.AutoConfig.for_model(body, **own)
