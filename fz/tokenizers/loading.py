"""Open a tokenizer of any kind: by the name in a setting, or from what a checkpoint stores."""

import importlib
import pkgutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fz.errors import FzError
from fz.runtime.storage import check_version, read_json
from fz.tokenizers.bpe import Tokenizer, restore_tokenizer
from fz.tokenizers.hugging_face import FILES_KEY, HuggingFaceTokenizer, trainable_tokenizer
from fz.tokenizers.interface import FILE_NAME, FORMAT_VERSION, TokenizerProtocol


def open_tokenizer(name: str, documents: Iterable[str] = (), vocab_size: int = 0) -> TokenizerProtocol:
    """Return a saved tokenizer, a Hugging Face one by its name on the hub, or a kind that learns from `documents`."""
    path = Path(name).expanduser()
    folder = path / "tokenizer" if (path / "tokenizer").is_dir() else path  # where a run keeps it
    stored = folder if folder.name == FILE_NAME else folder / FILE_NAME
    if stored.is_file():
        return restored_tokenizer(read_json(stored, "fz tokenizer"), f"The tokenizer at {stored}")
    if not path.exists() and name in (kinds := added_kinds()):
        return kinds[name].learn(documents, vocab_size)
    if path.is_file():
        raise FzError(f"{path} is a file. Give data.tokenizer the folder that holds the tokenizer.")
    if not path.exists() and name.startswith(("/", ".", "~")):
        raise FzError(f"The tokenizer {name} does not exist. Check the path.")
    return trainable_tokenizer(str(folder) if path.is_dir() else name)


def restored_tokenizer(state: Mapping[str, Any], what: str) -> TokenizerProtocol:
    """Return the tokenizer whose `state` this is. `what` names the origin in messages."""
    if FILES_KEY in state:
        return HuggingFaceTokenizer.from_state(state)
    if "kind" not in state:
        return restore_tokenizer(state, what)
    check_version(state, FORMAT_VERSION, what)
    if not (kind := added_kinds().get(str(state["kind"]))):
        raise FzError(f"{what} is of the kind {state['kind']!r}, which this fz lacks. Use the fz that wrote it.")
    return kind.from_state(state)


def added_kinds() -> dict[str, type[TokenizerProtocol]]:
    """Return the further kinds that the modules of this package define. A stored name can reach no other code."""
    package = importlib.import_module(__package__)
    modules = [
        importlib.import_module(f"{__package__}.{found.name}") for found in pkgutil.iter_modules(package.__path__)
    ]
    names = {module.__name__ for module in modules}
    kinds = [kind for kind in TokenizerProtocol.__subclasses__() if kind.__module__ in names]
    return {kind.kind: kind for kind in kinds if kind not in (Tokenizer, HuggingFaceTokenizer)}
