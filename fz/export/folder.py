"""Write a Hugging Face model folder that works where fz is not installed."""

import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from transformers import GenerationConfig

from fz.errors import FzError
from fz.eval.results import read_evaluation
from fz.export.compound_model import CompoundGPT2, CompoundQwen3
from fz.export.model_card import context_length, model_card
from fz.export.tokenizer_files import copy_source, write_hugging_face_tokenizer, write_own_tokenizer
from fz.migrate import CONFIG_VERSION, EXPORT_VERSION
from fz.models.loading import EXPORT_RECORD, LoadedModel, open_model
from fz.runtime.storage import read_json, write_json, write_text

_SECTIONS = ("seed_everything", "init_from", "data", "model", "budget", "trainer")
_TRAINER_SETTINGS = ("max_steps", "precision")
_MAY_BE_PATHS = ("source", "tokenizer", "init_from")
_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")


def export(origin: str, folder: Path) -> None:
    """Write the model of a run, a checkpoint or an export into `folder`, which appears whole or not at all."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FzError(f"{folder} exists and is not an empty folder. Remove it, or choose another.")
    loaded = open_model(origin, hugging_face=False)
    folder = folder.resolve()
    partial = folder.with_name(f".{folder.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.mkdir(parents=True)
        _write(loaded, partial, folder.name)
        partial.replace(folder)
    except OSError as error:
        raise FzError(f"Cannot write {folder}: {error.strerror}. Free some space or choose another place.") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _write(loaded: LoadedModel, folder: Path, name: str) -> None:
    model, tokenizer = loaded.model, loaded.tokenizer
    if tokenizer.has_codec:
        max_length = (context_length(model) or 0) * len(tokenizer.part_sizes) or None
        wrapper = write_own_tokenizer(tokenizer, folder, max_length, loaded.inherited)
    elif tokenizer.wrapped is not None:
        is_continued = bool(loaded.inherited or loaded.record.get("config", {}).get("init_from"))
        wrapper = write_hugging_face_tokenizer(
            tokenizer, folder, context_length(model), loaded.inherited, is_continued=is_continued
        )
    else:
        raise FzError(f"transformers cannot run {tokenizer.description}. Load the model with fz.models.load_model.")
    if is_compound := len(tokenizer.part_sizes) > 1:
        model = in_turn(model)
    model.generation_config = generation_config(loaded, wrapper)
    model.save_pretrained(folder)
    if is_compound:
        _add_model_code(type(model), folder)
    for weights in folder.glob("*.safetensors"):  # they come readable by their owner alone, which a server may not be
        shutil.copymode(folder / "config.json", weights)
    record = export_record(loaded)
    write_json(folder / EXPORT_RECORD, record)
    write_text(folder / "README.md", model_card(name, model, tokenizer, record, loaded.inherited.get("base")))


def in_turn(model: Any) -> Any:
    """Return a model with a factored head as one that has logits for each part in turn."""
    kind: Any = {"gpt2": CompoundGPT2, "qwen3": CompoundQwen3}[model.config.model_type]
    settings = {name: value for name, value in model.config.to_dict().items() if name != "model_type"}
    exported = kind(kind.config_class(**settings))
    head = {f"head.{name}": weight for name, weight in model.head.state_dict().items()}
    exported.base_model.load_state_dict(model.base_model.state_dict() | head)
    return exported.eval()


def _add_model_code(kind: Any, folder: Path) -> None:
    """Let the Auto classes find a model that `transformers` lacks."""
    module, path = copy_source(kind.__module__, folder), folder / "config.json"
    classes = {"AutoConfig": kind.config_class, "AutoModelForCausalLM": kind}
    auto_map = {auto: f"{module}.{own.__name__}" for auto, own in classes.items()}
    # `transformers serve` looks the first architecture up in its own package. The second is for vLLM.
    own = {"auto_map": auto_map, "architectures": ["AutoModelForCausalLM", "FzCompoundForCausalLM"]}
    write_json(path, read_json(path, "config") | own)


def generation_config(loaded: LoadedModel, wrapper: Any) -> GenerationConfig:
    """Return greedy settings or, if the model had settings, those. It stops where training ended a document, too."""
    tokenizer = loaded.tokenizer
    settings = {"bos_token_id": tokenizer.start_id, "pad_token_id": wrapper.pad_token_id, "do_sample": False}
    if tokenizer.has_codec:
        settings["suppress_tokens"] = [tokenizer.pad_id]
    earlier = loaded.inherited.get("generation_config")
    if chat := loaded.inherited.get("chat"):
        stop_ids = [tokenizer.sep_id, *wrapper.convert_tokens_to_ids(chat["stops"])]
        earlier = settings | loaded.inherited["generation_config"]
        earlier["eos_token_id"] = stop_ids if chat["stops"] else tokenizer.sep_id
    stated = (earlier or loaded.model.generation_config.to_dict()).get("eos_token_id")
    stop_ids = [stated] if isinstance(stated, int) else stated or []
    if not {tokenizer.sep_id, wrapper.eos_token_id} & set(stop_ids):  # a config's default ids fit no tokenizer
        stated = [*(index for index in stop_ids if index in wrapper.added_tokens_decoder), tokenizer.sep_id]
        stated = stated if len(stated) > 1 else tokenizer.sep_id
        earlier = earlier and earlier | {"bos_token_id": tokenizer.start_id}
    settings = {name: value for name, value in (earlier or settings).items() if name != "_from_model_config"}
    return GenerationConfig(**settings | {"eos_token_id": stated})


def export_record(loaded: LoadedModel) -> dict[str, Any]:
    """Return the content of `fz_export.json`: its version alone, if nothing is known of the training."""
    if not loaded.record:
        return {"format_version": EXPORT_VERSION}
    record = loaded.record | {"config": _recipe(loaded.record.get("config") or {}), "format_version": EXPORT_VERSION}
    if loaded.run and loaded.run.evaluation.exists():
        record["evaluation"] = evaluation = read_evaluation(loaded.run.evaluation)
        for name in ("tasks", "retention"):  # they may hold paths, and the scores name each
            evaluation.get("settings", {}).pop(name, None)
    longest_first = sorted(set(filter(_is_local, _named_locations(record["config"]))), key=len, reverse=True)
    return _without_paths(record, longest_first)


def _recipe(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that decide the model. A checkpoint of another trainer has only some of the sections."""
    recipe = {section: config[section] for section in _SECTIONS if section in config}
    recipe = recipe and {"format_version": CONFIG_VERSION, **recipe}
    if "trainer" in recipe:
        recipe["trainer"] = {name: value for name, value in recipe["trainer"].items() if name in _TRAINER_SETTINGS}
    return recipe


def _named_locations(value: Any, key: str = "") -> Iterator[str]:
    """Yield each text that names a source, a tokenizer or a model, however deep it lies."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _named_locations(item, name)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _named_locations(item, key)
    elif isinstance(value, str) and key in _MAY_BE_PATHS:
        yield value


def _is_local(name: str) -> bool:
    return "/" in name and (not _HUB_NAME.fullmatch(name) or Path(name).exists())


def _without_paths(value: Any, paths: list[str]) -> Any:
    """Cut each of `paths` to its last part, also where a label or a key holds it, and forget each cache folder."""
    if isinstance(value, Mapping):
        return {
            _without_paths(key, paths): None if key == "cache_dir" else _without_paths(item, paths)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_without_paths(item, paths) for item in value]
    if isinstance(value, str):
        for path in paths:
            value = value.replace(path, Path(path).name)
    return value
