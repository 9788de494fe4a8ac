"""Load from a Hugging Face folder or the hub, and refuse what would give a meaningless score in silence."""

from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from fz import ranks
from fz.errors import FzError
from fz.eval.inference import evaluating
from fz.foreign_tokenizer import ForeignTokenizer

_PROBE = "def Main(x):\n    return  x  # Café"


def pretrained_model(name: str) -> Any:
    """Return the model in float32, with each of its weights read from its files."""
    model, loading = _load(AutoModelForCausalLM, name, dtype=torch.float32, output_loading_info=True)
    if missing := sorted(loading["missing_keys"]):
        raise FzError(f"{name} lacks {len(missing)} weight(s), such as {missing[0]}. Give a whole causal model.")
    return model


def foreign_model(name: str) -> tuple[Any, ForeignTokenizer]:
    """Return a model that fz did not train, with its tokenizer."""
    model = pretrained_model(name)
    tokenizer = ForeignTokenizer(_load(AutoTokenizer, name))
    ids = tokenizer.encode(_PROBE)
    if len(ids) < 2:
        raise FzError(f"{name} has no tokenizer files. Save the model's tokenizer into the same folder.")
    if tokenizer.vocab_size > model.get_input_embeddings().num_embeddings:
        raise FzError(f"The tokenizer of {name} has more tokens than its model. Save the model's own beside it.")
    with evaluating(model):
        inputs = [torch.tensor([[ids[0], last]]) for last in (ids[1], tokenizer.sep_id)]
        first, second = (model(input_ids=row, attention_mask=torch.ones_like(row)).logits[0, 0] for row in inputs)
    if (first - second).abs().max() > 1e-4 * first.abs().max():
        raise FzError(f"{name} sees the tokens that it should predict, so it cannot be scored. Give a causal model.")
    if tokenizer.decode(ids) != _PROBE:
        ranks.note_once(f"Warning: the tokenizer of {name} loses case, accents or spaces, which flatters its scores.")
    return model, tokenizer


def _load(auto_class: Any, name: str, **options: Any) -> Any:
    try:
        return auto_class.from_pretrained(name, trust_remote_code=False, **options)
    except Exception as error:  # the hub client, safetensors and transformers each have their own kinds
        cause = str(error).strip().partition("\n")[0]
        if Path(name).exists():
            raise FzError(f"Cannot load {name} as a Hugging Face causal model: {cause}") from error
        raise FzError(f"{name} does not exist here. Check the path. As a name on the hub it fails: {cause}") from error
