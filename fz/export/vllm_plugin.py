"""Serve fz's exports with vLLM, which finds `register` by its entry point. Any other model is left as it is.

vLLM decodes the last few tokens only, which loses an earlier operator, so a reply is decoded whole here. And it runs
the layers for each id, so within it a position of `compound` is one id, whose parts are sampled in one step. That id is
fz's plus `FIRST_POSITION_ID`. A lower one is a special or an added token. vLLM has no hook for either, so three of
its methods are wrapped. `tests/export/test_servers.py` runs the real server.
"""

import math
import os
from typing import Any

from fz.export.tokenizer.hosts import Reply

ARCHITECTURE = "FzCompoundForCausalLM"
_MOST_IDS = 1 << 31
# These need logits over whole ids.
_REFUSED = {
    **dict.fromkeys(("presence_penalty", "frequency_penalty", "min_tokens"), 0),
    **dict.fromkeys(("logprobs", "prompt_logprobs", "logprob_token_ids", "prompt_logprob_token_ids"), None),
    **dict.fromkeys(("logit_bias", "allowed_token_ids", "bad_words", "structured_outputs", "thinking_token_budget")),
    "repetition_penalty": 1,
}


def register() -> None:
    """Add the model, and wrap the methods. vLLM may call this several times in each of its processes."""
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP, VerifyAndUpdateConfig

    if ARCHITECTURE in MODELS_CONFIG_MAP:
        return
    ModelRegistry.register_model(ARCHITECTURE, "fz.export.vllm_model:CompoundForCausalLM")
    hook = {"verify_and_update_config": staticmethod(_configure)}
    MODELS_CONFIG_MAP[ARCHITECTURE] = type("CompoundConfig", (VerifyAndUpdateConfig,), hook)
    _take_prompts_by_position()
    _decode_replies_whole()


def fits_vllm(num_ids: int) -> bool:
    """Tell whether vLLM's 32-bit ids can hold those of a compound tokenizer."""
    from fz.export.tokenizer.compound import FIRST_POSITION_ID

    return FIRST_POSITION_ID + num_ids <= _MOST_IDS


def _configure(config: Any) -> None:
    if not fits_vllm(math.prod(size for size, _, _ in config.model_config.hf_config.part_layout)):
        raise ValueError(
            "This compound model has more than 2³¹ ids, which vLLM cannot hold. Use `transformers serve`, or train it "
            "with the codec '{preset: compound, endings: 0}'."
        )
    if config.speculative_config or config.parallel_config.world_size > 1:
        raise ValueError("vLLM serves a compound model on one device, and without speculative decoding.")
    os.environ["VLLM_USE_V2_MODEL_RUNNER"] = "0"  # the other runner has a sampler of its own


def _take_prompts_by_position() -> None:
    from vllm.exceptions import VLLMValidationError
    from vllm.v1.engine.input_processor import InputProcessor

    stock = InputProcessor.process_inputs

    def process_inputs(processor: Any, *arguments: Any, **options: Any) -> Any:
        request, config = stock(processor, *arguments, **options), processor.model_config.hf_config
        if ARCHITECTURE not in (config.architectures or ()):
            return request
        for name, unset in _REFUSED.items():
            if getattr(request.sampling_params, name, unset) not in (unset, [], {}):
                raise VLLMValidationError(f"A compound model cannot be sampled exactly with {name}. Leave it out.")
        request.prompt_token_ids = processor.tokenizer.by_position(request.prompt_token_ids)
        return request

    InputProcessor.process_inputs = process_inputs


def _decode_replies_whole() -> None:
    from vllm.v1.engine.detokenizer import BaseIncrementalDetokenizer, IncrementalDetokenizer

    class Detokenizer(BaseIncrementalDetokenizer):
        def __init__(self, tokenizer: Any, request: Any) -> None:
            super().__init__(request)
            self._tokenizer, self._reply = tokenizer, Reply(tokenizer, is_strict=False)
            self._skips = request.sampling_params.skip_special_tokens

        def decode_next(self, token: int) -> str:
            ids = self._tokenizer.in_turn(token) if hasattr(self._tokenizer, "in_turn") else [token]
            return self._reply.step(ids, self._skips) or ""

    stock = IncrementalDetokenizer.from_new_request

    def from_new_request(tokenizer: Any, request: Any) -> Any:
        return (Detokenizer if hasattr(tokenizer, "grammar_constraint") else stock)(tokenizer, request)

    IncrementalDetokenizer.from_new_request = staticmethod(from_new_request)
