"""Fit a trained model to another run: another dropout, and a tokenizer that is extended or replaced."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from huggingface_hub import ModelCard

from fz.data.datamodule import TextDataModule
from fz.errors import FzError
from fz.models.architectures import check_context, plain_config, stock_model
from fz.models.loading import LoadedModel, open_model
from fz.models.new_rows import SAMPLE_CHARS, add_rows
from fz.runtime import ranks
from fz.tokenizers.hugging_face import FILES_KEY
from fz.tokenizers.interface import TokenizerProtocol

_DROPOUTS = ("pdrop", "dropout")  # how the names of such settings end
_LICENCE_KEYS = ("license", "license_name", "license_link")
_ANCHORS = ("\n", "0", "")  # after the first with which no token joins, a text gets no space put before it


def continued_model(origin: str, data: TextDataModule, dropout: float | None) -> tuple[Any, dict[str, Any], float]:
    """Return the model of `origin` fitted to a run, what its export inherits, and the FLOPs that fitting took."""
    loaded, tokenizer, flops = open_model(origin), data.tokenizer, 0.0
    check_context(loaded.model.config, data.settings.context_length, origin)
    model, inherited = with_dropout(loaded.model, dropout), dict(loaded.inherited)
    if "chat" in inherited and not loaded.tokenizer.has_same_ids(tokenizer):
        raise FzError(f"Only an export of {origin} holds its chat template's tokens. Export it, and start from that.")
    if parts := tokenizer.old_parts(loaded.tokenizer):
        flops = add_rows(model, tokenizer, parts, data.corpus.train.documents(SAMPLE_CHARS))
    elif not loaded.tokenizer.has_same_ids(tokenizer):
        ranks.note_once(f"{origin} has another tokenizer: each embedding starts from the old tokens that spell it.")
        inherited = _replace_tokenizer(model, loaded, tokenizer)
    base = loaded.inherited.get("base") or _base_of(origin, loaded)
    return model, inherited | ({"base": base} if base else {}), flops


def _base_of(origin: str, loaded: LoadedModel) -> dict[str, Any] | None:
    """Return the name and licence of a model that fz did not train, or of the one that its export names."""
    path = Path(origin).expanduser()
    try:
        card = ModelCard.load(path / "README.md" if path.exists() else origin, ignore_metadata_errors=True).data
    except Exception:  # it has no card, or the hub is out of reach
        card = ModelCard("---\n{}\n---").data
    cached = re.search(r"/models--([^/]+)--([^/]+)/snapshots/", str(path))
    name = "/".join(cached.groups()) if cached else path.resolve().name if path.exists() else origin
    name = card.get("base_model") if loaded.record else name
    return {"base_model": str(name)} | {key: card.get(key) for key in _LICENCE_KEYS} if name else None


def with_dropout(model: Any, dropout: float | None) -> Any:
    """Return a copy of `model` with this dropout, or else its own."""
    config = plain_config(model)
    if dropout is not None:
        changes = {name: dropout for name in config if name.endswith(_DROPOUTS) and type(config[name]) in (int, float)}
        if dropout and not changes:
            raise FzError(f"A {type(model).__name__} has no dropout to set. Leave model.dropout out.")
        config |= changes
    if config["model_type"] == "gpt2" and config["activation_function"] == "gelu_new":
        config["activation_function"] = "gelu_pytorch_tanh"  # the same function, as one kernel
    copy = stock_model(config)
    copy.load_state_dict(model.state_dict())
    return copy


def _replace_tokenizer(model: Any, loaded: LoadedModel, new: TokenizerProtocol) -> dict[str, Any]:
    """Move the weights, and return what the export inherits. The chat template's own tokens follow the new ones."""
    old, settings = loaded.tokenizer, dict(loaded.inherited.get("generation_config", {}))
    files = loaded.inherited.get("wrapper_files") or old.state().get(FILES_KEY, {})
    config, stock = (json.loads(files.get(name, "{}")) for name in ("tokenizer_config.json", "tokenizer.json"))
    entries = {int(index): own for index, own in config.get("added_tokens_decoder", {}).items()}
    entries |= {own["id"]: own for own in stock.get("added_tokens", ())}
    added = {index: own["content"] for index, own in entries.items() if own["content"].strip()}  # white space is text
    templates = {Path(name).stem: own.decode() for name, own in files.items() if name.endswith(".jinja")}
    if (end := config.get("eos_token")) in added.values() and added.get(old.sep_id) != end:
        templates = {name: own.replace("eos_token", json.dumps(end)) for name, own in templates.items()}
    stops = np.ravel(settings.get("eos_token_id", [])).tolist() if templates else []
    used = {index: name for index, name in added.items() if index in stops or name in "".join(templates.values())}
    known = new.wrapped.get_vocab() if new.wrapped is not None else {}
    kept = {index: name for index, name in used.items() if index != old.sep_id and name not in known}
    transplant(model, old, new, list(kept))
    chat: dict[str, Any] = {"templates": templates, "end": added.get(old.sep_id)}
    chat["tokens"] = {name: entries[index]["special"] for index, name in kept.items()}
    chat["stops"] = [used[index] for index in stops if index in used and index != old.sep_id]
    settings = {name: value for name, value in settings.items() if not name.endswith(("_id", "_ids", "ss_tokens"))}
    return {"generation_config": settings, "chat": chat} if templates else {}


def _in_old_tokens(old: TokenizerProtocol, text: str) -> list[int]:
    """Return the ids that `text` has within a longer one."""
    pairs = ((old.encode(anchor), old.encode(anchor + text)) for anchor in _ANCHORS)
    return next(whole[len(start) :] for start, whole in pairs if whole[: len(start)] == start)


def transplant(model: Any, old: TokenizerProtocol, new: TokenizerProtocol, kept: list[int]) -> None:
    """Give `model` the vocabulary of `new`, and then the `kept` ids. A vector is the mean of the old that spell it."""
    if len(old.part_sizes) > 1 or len(new.part_sizes) > 1:
        raise FzError(
            "A compound model has a head of its own, so weights cannot move to or from another tokenizer. "
            "Leave out init_from, or keep the model's own tokenizer."
        )
    spelled_by = [_in_old_tokens(old, new.codec.decode(spelling, errors="ignore")) for spelling in new.spellings()]
    old_bytes = old.byte_ids()
    for byte, token in new.byte_ids().items():  # an ASCII character may have an entry that was used in its place
        is_character = byte < 128 or byte not in old_bytes
        spelled_by[token] = _in_old_tokens(old, chr(byte) * (byte < 128)) if is_character else [old_bytes[byte]]
    spelled_by += [[token] for token in kept]
    spelled_by[new.start_id] = [old.start_id]
    spelled_by[new.sep_id] = [old.sep_id]

    def vocabulary_weights() -> list[torch.Tensor]:
        output = model.get_output_embeddings()
        weights = [model.get_input_embeddings().weight, output.weight, getattr(output, "bias", None)]
        return [weight for weight in weights if weight is not None]

    with torch.no_grad():
        moved = [_means(weight, spelled_by) for weight in vocabulary_weights()]
        model.resize_token_embeddings(len(spelled_by), mean_resizing=False)
        for weight, values in zip(vocabulary_weights(), moved, strict=True):
            weight.copy_(values)
    config = model.config.get_text_config()
    config.bos_token_id, config.eos_token_id, config.pad_token_id = new.start_id, new.sep_id, new.pad_id


def _means(weight: torch.Tensor, spelled_by: list[list[int]]) -> torch.Tensor:
    """Tokens with no text start at the mean of all, where they are neither likely nor far from the others."""
    centre = weight.mean(0)
    return torch.stack([weight[tokens].mean(0) if tokens else centre for tokens in spelled_by])
