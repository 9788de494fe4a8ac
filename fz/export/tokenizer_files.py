"""Write a tokenizer so that `transformers` reads a prompt as training did."""

import copy
import importlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tokenizers.processors import TemplateProcessing

from fz.export.tokenizer.compound import FzCompoundTokenizer
from fz.export.tokenizer.flat import FzTokenizer
from fz.export.tokenizer.hf_tokenizer import ExportedTokenizer
from fz.export.tokenizer.stock import MODEL_INPUTS, stock_config
from fz.runtime.storage import read_json, write_json, write_text
from fz.tokenizers.hugging_face import added_to_prompts, write_files
from fz.tokenizers.interface import FILE_NAME, TokenizerProtocol

_EXPORTED = {exported.kind.kind: exported for exported in (FzTokenizer, FzCompoundTokenizer)}
_FZ_IMPORT = re.compile(r"^( *)from (fz\.[\w.]+) import", re.MULTILINE)


def write_own_tokenizer(
    tokenizer: TokenizerProtocol, folder: Path, max_length: int | None, inherited: Mapping[str, Any]
) -> ExportedTokenizer:
    """Write a tokenizer of fz with its code, and with the added tokens and templates that it has `inherited`."""
    kind = _EXPORTED[tokenizer.kind]
    auto_map = {"AutoTokenizer": [f"{copy_source(kind.__module__, folder)}.{kind.__name__}", None]}
    wrapper = own_wrapper(tokenizer, max_length, inherited, auto_map=auto_map)
    wrapper.save_pretrained(folder)
    return wrapper


def own_wrapper(
    tokenizer: TokenizerProtocol, max_length: int | None, inherited: Mapping[str, Any], **options: Any
) -> ExportedTokenizer:
    """Return a tokenizer of fz as `transformers` knows one."""
    kind, earlier = _EXPORTED[tokenizer.kind], inherited.get("wrapper_files")
    with TemporaryDirectory() as scratch:
        write_files(earlier or {}, Path(scratch))
        tokenizer.save(scratch)
        options["model_max_length"] = max_length
        wrapper = kind.from_pretrained(scratch, **options) if earlier else kind(f"{scratch}/{FILE_NAME}", **options)
    return _with_chat(wrapper, inherited)


def _with_chat(wrapper: Any, inherited: Mapping[str, Any]) -> Any:
    """Give a tokenizer the chat template of the one that it replaced. Its own end token stands for that one's."""
    if chat := inherited.get("chat"):
        for name, is_special in chat["tokens"].items():
            wrapper.add_tokens([name], special_tokens=is_special)
        end = chat["end"] or wrapper.eos_token
        templates = {name: own.replace(end, wrapper.eos_token) for name, own in chat["templates"].items()}
        default = templates.pop("chat_template", None)
        wrapper.chat_template = templates | ({"default": default} if default else {}) if templates else default
    return wrapper


def copy_source(module: str, folder: Path) -> str:
    """Copy a module and all of fz that it imports, and return its name there.

    `transformers` loads remote code from one flat folder, so the import lines change and nothing else does.
    """
    name = module.replace(".", "_")
    path = folder / f"{name}.py"
    if not path.exists():
        source = inspect.getsource(importlib.import_module(module))
        write_text(
            path, _FZ_IMPORT.sub(lambda match: f"{match[1]}from .{copy_source(match[2], folder)} import", source)
        )
    return name


def write_hugging_face_tokenizer(
    tokenizer: TokenizerProtocol,
    folder: Path,
    max_length: int | None,
    inherited: Mapping[str, Any],
    *,
    is_continued: bool,
) -> Any:
    """Write somebody else's tokenizer. It adds nothing to a prompt but the start token, and gives no type ids.

    A model that `is_continued` from another gets the start token only if its prompts had it before.
    """
    wrapped = _with_chat(copy.deepcopy(tokenizer.wrapped), inherited)
    before, after = added_to_prompts(wrapped)
    has_own_start = tokenizer.start_id != tokenizer.sep_id and not is_continued
    wanted = before if tokenizer.start_id in before else [tokenizer.start_id] * has_own_start
    if max_length and not is_continued:
        wrapped.model_max_length = max_length
    is_changed = (before, after) != (wanted, [])
    if is_changed and wrapped.is_fast:
        wrapped.backend_tokenizer.post_processor = _prefixing(wanted, wrapped.convert_ids_to_tokens(wanted))
    wrapped.save_pretrained(folder)

    path = folder / "tokenizer_config.json"
    config = read_json(path, "tokenizer config") | {"model_input_names": MODEL_INPUTS}
    # A class such as BertTokenizer would build its own special tokens again, whatever the file says.
    if wrapped.is_fast and (is_changed or config["tokenizer_class"] == "TokenizersBackend"):
        config = stock_config(config)
    write_json(path, config)
    return wrapped


def _prefixing(ids: list[int], names: list[str]) -> TemplateProcessing:
    if not ids:
        return TemplateProcessing(single="$A", pair="$A $B")
    start = {"id": "start", "ids": ids, "tokens": names}
    return TemplateProcessing(single="start $A", pair="start $A $B", special_tokens=[start])
