"""Build the `transformers` GPT-2 (section 4.3 of the paper). Its weights stay those of the stock class."""

from typing import Any

import torch
from transformers import GPT2Config, GPT2LMHeadModel

from fz.codec.vocabulary import PAD_ID, SEP_ID
from fz.models.cpu_dropout import ATTENTION, Dropout
from fz.models.cpu_matmul import speed_up_linear_layers
from fz.models.settings import ModelSettings


def gpt2_config(settings: ModelSettings, vocab_size: int, context_length: int) -> dict[str, Any]:
    """Return the arguments of `GPT2Config`, in plain values."""
    num_layers, width, num_heads = settings.dimensions()
    return {
        "vocab_size": vocab_size,
        "n_positions": context_length,
        "n_layer": num_layers,
        "n_embd": width,
        "n_head": num_heads,
        "activation_function": "gelu_pytorch_tanh",  # GPT-2's own function, as one kernel
        "tie_word_embeddings": True,
        "bos_token_id": SEP_ID,
        "eos_token_id": SEP_ID,
        "pad_token_id": PAD_ID,
        **dict.fromkeys(("embd_pdrop", "attn_pdrop", "resid_pdrop"), settings.dropout),
    }


def trainable_gpt2(config: dict[str, Any]) -> GPT2LMHeadModel:
    """Return a fresh GPT-2 with the faster dropout and products."""
    model = GPT2LMHeadModel(GPT2Config(**config))
    model.set_attn_implementation(ATTENTION)
    for name, module in list(model.named_modules()):
        if isinstance(module, torch.nn.Dropout):
            model.set_submodule(name, Dropout(module.p))
    speed_up_linear_layers(model)
    return model
