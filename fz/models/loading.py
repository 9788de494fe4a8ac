"""Open a model from a run folder, a lone checkpoint, an export, or any Hugging Face causal model."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, PreTrainedModel

from fz.errors import FzError
from fz.migrate import current_export_record, current_inheritance, current_network
from fz.models.architectures import stored_parts
from fz.models.cpu_kernels import speed_up_linear_layers
from fz.models.factored import factored_kind
from fz.models.interface import Model
from fz.models.network import evaluating, network_of
from fz.runtime import ranks
from fz.runtime.checkpoints import read_checkpoint
from fz.runtime.devices import tune_process
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import read_json
from fz.tokenizers.hugging_face import HuggingFaceTokenizer, pretrained_tokenizer, read_files
from fz.tokenizers.interface import FILE_NAME, TokenizerProtocol
from fz.tokenizers.loading import open_tokenizer, restored_tokenizer

EXPORT_RECORD = "fz_export.json"
# What `transformers` keeps of the tokens and templates that a user gives to the tokenizer of an export.
_WRAPPER_FILES = ("tokenizer.json", "tokenizer_config.json", "added_tokens.json", "special_tokens_map.json", "*.jinja")
_PROBE = "def Main(x):\n    return  x  # Café"


@dataclass(frozen=True)
class LoadedModel:
    """A model in float32 on the CPU, with what is known of its training.

    `record` has the run's `config`, its `training` totals and the hash of its `corpus`; it is empty for a
    model that fz did not train. `inherited` is what training does not use, and hands on from a model folder to the
    next export: its `generation_config`; around a tokenizer of fz, the `wrapper_files` with its added tokens and chat
    template; the `chat` of a tokenizer that was replaced; and the name and licence of its `base`.
    """

    model: Any
    tokenizer: TokenizerProtocol
    record: dict[str, Any]
    run: RunFiles | None = None
    inherited: dict[str, Any] = field(default_factory=dict)

    def ready_on(self, device: torch.device | str) -> Model:
        """Return the model on `device`, set up for speed."""
        tune_process()
        speed_up_linear_layers(self.model)
        return network_of(self.model.to(device), self.tokenizer)


def load_model(name: str | PathLike[str]) -> tuple[PreTrainedModel, TokenizerProtocol]:
    """Return the stock `transformers` model and the tokenizer of a run folder, a checkpoint or an export."""
    loaded = open_model(name, hugging_face=False)
    return loaded.model, loaded.tokenizer


def open_model(name: str | PathLike[str], *, hugging_face: bool = True) -> LoadedModel:
    """Return whatever model `name` stands for; unless `hugging_face`, only one that fz trained."""
    path = Path(name).expanduser()
    run = RunFiles(path)
    if path.is_file():
        return _from_checkpoint(path, None)
    if run.last.is_file():
        return _from_checkpoint(run.last, run)
    if any((path / name).is_file() for name in (FILE_NAME, EXPORT_RECORD)) and (path / "config.json").is_file():
        return _from_export(path)
    if run.config.is_file():
        raise FzError(f"The run in {path} has no checkpoints/last.ckpt. Train it with `fz fit`, or name a checkpoint.")
    if not path.exists() and (not hugging_face or _looks_like_path(str(name))):
        raise FzError(f"{name} does not exist. Give a run folder, a checkpoint or a model folder.")
    if not hugging_face or (path.is_dir() and not (path / "config.json").is_file()):
        raise FzError(f"{path} is no run folder, checkpoint or export of fz. Check the path.")
    model, tokenizer = hugging_face_model(str(path) if path.is_dir() else str(name))
    return LoadedModel(model, tokenizer, {}, inherited=_generation_settings(model))


def _generation_settings(model: Any) -> dict[str, Any]:
    return {"generation_config": json.loads(model.generation_config.to_json_string())}


def _looks_like_path(name: str) -> bool:
    first, *rest = name.split("/")
    in_folder = bool(rest) and (first in ("", "runs") or Path(first).expanduser().is_dir())
    return in_folder or len(rest) > 1 or name.endswith((".ckpt", ".pt", ".pth"))


def _from_checkpoint(path: Path, run: RunFiles | None) -> LoadedModel:
    checkpoint = read_checkpoint(path)
    try:
        stored = checkpoint["fz"]
        model, shared = stored_parts(stored["network"], checkpoint["state_dict"])
        record = {"config": stored["config"], "training": stored["spent"] | stored["course"]}
        record |= {name: stored[name] for name in ("corpus", "order", "precision")}
        state = stored["tokenizer"]
    except (KeyError, TypeError, RuntimeError) as error:
        raise FzError(f"The checkpoint {path} is damaged ({error!r}). Use another one of the run.") from error
    if shared:
        with torch.no_grad():
            model.get_input_embeddings().weight += shared()
    tokenizer = restored_tokenizer(state, f"The tokenizer in {path}")
    return LoadedModel(model.eval(), tokenizer, record if record["corpus"] else {}, run, stored["inherited"])


def _from_export(path: Path) -> LoadedModel:
    """Read an export's data with this release's code. The code inside the export is never run."""
    record: dict[str, Any] = {}
    if (path / EXPORT_RECORD).is_file():  # `save_pretrained` copies the model and tokenizer without it
        record = current_export_record(read_json(path / EXPORT_RECORD, "export record"), f"The export {path}")
    model = pretrained_model(str(path))
    inherited = _generation_settings(model)
    if (path / FILE_NAME).is_file() and (path / "tokenizer_config.json").is_file():
        inherited["wrapper_files"] = read_files(path, *_WRAPPER_FILES)
    inherited = current_inheritance(inherited)
    return LoadedModel(model, open_tokenizer(str(path)), record if "config" in record else {}, inherited=inherited)


def pretrained_model(name: str) -> Any:
    """Return the model in float32, with each of its weights read from its files."""
    options: dict[str, Any] = {"trust_remote_code": False, "dtype": torch.float32, "output_loading_info": True}
    kind, path = AutoModelForCausalLM, Path(name, "config.json")
    if path.is_file() and "part_layout" in (config := current_network(read_json(path, "model's config"))):
        kind, options["config"] = factored_kind(config)
        options["key_mapping"] = {r"^\w+\.head\.": "head."}  # an export keeps the head within its body
    model, loading = _load(partial(kind.from_pretrained, **options), name)
    if missing := sorted(loading["missing_keys"]):
        raise FzError(f"{name} lacks {len(missing)} weight(s), such as {missing[0]}. Give a whole causal model.")
    return model


def hugging_face_model(name: str) -> tuple[Any, HuggingFaceTokenizer]:
    """Return a model that fz did not train, with its tokenizer."""
    model = pretrained_model(name)
    tokenizer = HuggingFaceTokenizer(_load(pretrained_tokenizer, name))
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


def _load(load: Callable[[str], Any], name: str) -> Any:
    try:
        return load(name)
    except FzError:
        raise
    except Exception as error:  # the hub client, safetensors and transformers each have their own kinds
        cause = str(error).strip().partition("\n")[0]
        if Path(name).exists():
            raise FzError(f"Cannot load {name} as a Hugging Face causal model: {cause}") from error
        raise FzError(f"{name} does not exist here. Check the path. As a name on the hub it fails: {cause}") from error
