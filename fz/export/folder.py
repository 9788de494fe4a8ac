"""Write a Hugging Face model folder that works where fz is not installed."""

import importlib
import inspect
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from transformers import GenerationConfig

from fz.errors import FzError
from fz.eval.results import read_evaluation
from fz.export.model_card import context_length, model_card
from fz.export.tokenizer.hf_tokenizer import FzTokenizer
from fz.models.loading import EXPORT_RECORD, EXPORT_VERSION, LoadedModel, open_model
from fz.runtime.storage import write_json, write_text
from fz.tokenizers.bpe import Tokenizer
from fz.tokenizers.hugging_face import HuggingFaceTokenizer

_FZ_IMPORT = re.compile(r"^from (fz\.[\w.]+) import", re.MULTILINE)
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
    draft = folder.with_name(f".{folder.name}.{secrets.token_hex(4)}.draft")
    try:
        draft.mkdir(parents=True)
        _write(loaded, Path(origin).expanduser(), draft, folder.name)
        draft.replace(folder)
    except OSError as error:
        raise FzError(f"Cannot write {folder}: {error.strerror}. Free some space or choose another place.") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write(loaded: LoadedModel, origin: Path, folder: Path, name: str) -> None:
    model, tokenizer = loaded.model, loaded.tokenizer
    # An export may have been given tokens, a chat template and generation settings since. It keeps them.
    earlier = origin if (origin / "tokenizer_config.json").is_file() else None
    if isinstance(tokenizer, Tokenizer):
        _write_own_tokenizer(tokenizer, model, earlier, folder)
        special_ids = {"bos_token_id": tokenizer.sep_id, "pad_token_id": tokenizer.pad_id}
        settings: dict[str, Any] = special_ids | {"suppress_tokens": [tokenizer.pad_id]}
    elif not isinstance(tokenizer, HuggingFaceTokenizer):
        raise FzError(f"transformers cannot run {tokenizer.description}. Load the model with fz.models.load_model.")
    else:
        tokenizer.save(folder)
        settings = {"bos_token_id": tokenizer.start_id, "pad_token_id": tokenizer.wrapped.pad_token_id}
    if not earlier:
        model.generation_config = GenerationConfig(eos_token_id=tokenizer.sep_id, do_sample=False, **settings)
    model.save_pretrained(folder)
    for weights in folder.glob("*.safetensors"):  # they come readable by their owner alone, which a server may not be
        shutil.copymode(folder / "config.json", weights)
    record = export_record(loaded)
    write_json(folder / EXPORT_RECORD, record)
    write_text(folder / "README.md", model_card(name, model, tokenizer, record))


def _write_own_tokenizer(tokenizer: Tokenizer, model: Any, earlier: Path | None, folder: Path) -> None:
    entry = _copy_source(FzTokenizer.__module__, folder)
    auto_map = {"AutoTokenizer": [f"{entry}.{FzTokenizer.__name__}", None]}
    if earlier:  # release 0.1 saved `split_special_tokens` as true, which would hide the added tokens
        wrapper = FzTokenizer.from_pretrained(earlier, auto_map=auto_map)
        wrapper.split_special_tokens = None if wrapper.split_special_tokens else wrapper.split_special_tokens
    else:
        tokenizer.save(folder)
        wrapper = FzTokenizer(str(folder), auto_map=auto_map, model_max_length=context_length(model))
    wrapper.save_pretrained(folder)


def _copy_source(module: str, folder: Path) -> str:
    """Copy a module and all of fz that it imports, and return its name there.

    `transformers` loads remote code from one flat folder, so the import lines change and nothing else does.
    """
    name = module.replace(".", "_")
    path = folder / f"{name}.py"
    if not path.exists():
        source = inspect.getsource(importlib.import_module(module))
        write_text(path, _FZ_IMPORT.sub(lambda match: f"from .{_copy_source(match[1], folder)} import", source))
    return name


def export_record(loaded: LoadedModel) -> dict[str, Any]:
    """Return the content of `fz_export.json`: its version alone, if nothing is known of the training."""
    if not loaded.record:
        return {"format_version": EXPORT_VERSION}
    record = loaded.record | {"config": _recipe(loaded.record.get("config") or {}), "format_version": EXPORT_VERSION}
    if loaded.run and loaded.run.evaluation.exists():
        record["evaluation"] = read_evaluation(loaded.run.evaluation)
    longest_first = sorted(set(filter(_is_local, _named_locations(record["config"]))), key=len, reverse=True)
    return _without_paths(record, longest_first)


def _recipe(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that decide the model. A checkpoint of another trainer has only some of the sections."""
    recipe = {section: config[section] for section in _SECTIONS if section in config}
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
