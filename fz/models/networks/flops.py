"""Count the floating-point operations of training."""

from typing import Any

import torch


def training_flops_per_token(model: Any, context_length: int) -> int:
    """Return the operations of a forward and backward pass, as in appendix B of PaLM (Chowdhery et al., 2022).

    That is 6 for each weight of a matrix, the output layer's included, and 12 × layers × width × context for
    attention. Look-ups, norms, the optimizer and what gradient checkpointing computes again are left out.
    """
    tables = {layer.weight for layer in model.modules() if isinstance(layer, torch.nn.Embedding)}
    matrices = {parameter for parameter in model.parameters() if parameter.ndim > 1} - tables
    matrices.add(model.get_output_embeddings().weight)
    config = model.config.get_text_config()
    attends = hasattr(config, "num_attention_heads")
    attention = 0
    if attends:
        head_width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        attention = 12 * config.num_hidden_layers * config.num_attention_heads * head_width * context_length
    return 6 * sum(matrix.numel() for matrix in matrices) + attention
