"""Write a Hugging Face model folder that works where fz is not installed."""

import importlib
import inspect
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

from transformers import GenerationConfig

from fz.codec import Tokenizer
from fz.errors import FzError
from fz.eval.evaluation import read_evaluation
from fz.export.hf_tokenizer import FzTokenizer, block_stock_tokenizers
from fz.export.model_card import model_card
from fz.models.loading import EXPORT_RECORD, EXPORT_VERSION, LoadedModel, open_model
from fz.storage import write_json, write_text

_FZ_IMPORT = re.compile(r"^from (fz\.[\w.]+) import", re.MULTILINE)


def export(origin: str, folder: Path) -> None:
    """Write the model of a run or a checkpoint into `folder`, which appears whole or not at all."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FzError(f"{folder} exists and is not an empty folder. Remove it, or choose another.")
    loaded = open_model(origin, foreign=False)
    folder = folder.resolve()
    draft = folder.with_name(f".{folder.name}.{secrets.token_hex(4)}.draft")
    try:
        draft.mkdir(parents=True)
        _write(loaded, draft, folder.name)
        draft.replace(folder)
    except OSError as error:
        raise FzError(f"Cannot write {folder}: {error.strerror}. Free some space or choose another place.") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write(loaded: LoadedModel, folder: Path, name: str) -> None:
    model, tokenizer = loaded.model, loaded.tokenizer
    assert isinstance(tokenizer, Tokenizer)
    special_ids = {"bos_token_id": tokenizer.sep_id, "eos_token_id": tokenizer.sep_id, "pad_token_id": tokenizer.pad_id}
    model.generation_config = GenerationConfig(**special_ids, do_sample=False, suppress_tokens=[tokenizer.pad_id])
    model.save_pretrained(folder)
    tokenizer.save(folder)
    entry = _copy_source(FzTokenizer.__module__, folder)
    block_stock_tokenizers(folder)
    write_json(
        folder / "tokenizer_config.json",
        {
            "tokenizer_class": FzTokenizer.__name__,
            "auto_map": {"AutoTokenizer": [f"{entry}.{FzTokenizer.__name__}", None]},
            "model_max_length": model.config.n_positions,
        },
    )
    record = _shareable(loaded.record)
    if loaded.run and loaded.run.evaluation.exists():
        record["evaluation"] = read_evaluation(loaded.run.evaluation)
    if record:
        write_json(folder / EXPORT_RECORD, record | {"format_version": EXPORT_VERSION})
    write_text(folder / "README.md", model_card(name, model, tokenizer, record))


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


def _shareable(record: dict[str, Any]) -> dict[str, Any]:
    """Return the record without the paths of the machine that trained the model."""
    if not record:
        return {}
    config = record["config"]
    source = Path(config["data"]["source"])
    data = config["data"] | {"cache_dir": None} | ({"source": source.name} if source.is_absolute() else {})
    recipe = {
        "seed_everything": config["seed_everything"],
        "init_from": config["init_from"] and Path(config["init_from"]).name,
        "data": data,
        "model": config["model"],
        "budget": config["budget"],
        "trainer": {name: config["trainer"][name] for name in ("max_steps", "precision")},
    }
    return record | {"config": recipe}
