"""Open a tokenizer of any kind: by the name in a setting, or from what a checkpoint stores."""

import difflib
import importlib
import json
import pkgutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tokenizers

from fz.codec.codec import PRESETS
from fz.errors import FzError
from fz.migrate import current_tokenizer
from fz.runtime.storage import read_json
from fz.tokenizers.bpe import Tokenizer, restore_tokenizer
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.hugging_face import (
    FILES_KEY,
    HuggingFaceTokenizer,
    added_to_prompts,
    require_sentencepiece,
    trainable_tokenizer,
    with_end_token,
)
from fz.tokenizers.interface import FILE_NAME, TokenizerProtocol

# A tokenizer.json does not say which of its special tokens ends a document. These are the usual names, best first.
_END_NAMES = ("<|end_of_text|>", "<|endoftext|>", "</s>", "<eos>", "<|eos|>", "[eos]", "<|fz_sep|>", "[sep]", "<sep>")
LEARNING_SIZES = ("vocab_size", "max_tokenizer_chars")
LEARNING_SETTINGS = ("codec", "normalize", *LEARNING_SIZES)
_WHAT_TO_GIVE = "Give a tokenizer.json, a SentencePiece .model, or the folder of a tokenizer or a run."


def open_tokenizer(name: str, documents: Iterable[str] = (), vocab_size: int = 0) -> TokenizerProtocol:
    """Return a tokenizer from its folder, its file or the hub; or a preset or kind that learns from `documents`."""
    path = Path(name).expanduser()
    if path.is_file():
        return _from_file(path)
    if path.is_dir():
        return _from_folder(path / "tokenizer" if (path / "tokenizer").is_dir() else path)  # where a run keeps it
    if name in PRESETS:
        return Tokenizer.train(documents, name, vocab_size)
    if name in (kinds := added_kinds()):
        return kinds[name].learn(documents, vocab_size)
    first, *rest = name.split("/")
    in_folder = len(rest) > 1 or (bool(rest) and Path(first).is_dir())
    if in_folder or name.startswith(("/", ".", "~")) or name.endswith((".json", ".model")):
        raise FzError(f"The tokenizer {name} does not exist. Check the path.")
    if rest:
        return trainable_tokenizer(name)
    try:
        return trainable_tokenizer(name)  # the hub's oldest models, such as gpt2, have no owner
    except FzError as error:
        if error.__cause__ is None:  # it was found
            raise
        known = [*PRESETS, *kinds]
        guess = "".join(f" Did you mean {close}?" for close in difflib.get_close_matches(name.lower(), known, 1))
        raise FzError(
            f"The tokenizer {name!r} is neither a path that exists nor a preset ({', '.join(known)}).{guess} "
            "Name a Hugging Face tokenizer with its owner, as in openai-community/gpt2."
        ) from error


def unused_beside(name: str, extend: int | None = None) -> tuple[str, ...]:
    """Return the settings for learning a tokenizer that have no effect once `open_tokenizer` is given `name`."""
    learns = not Path(name).expanduser().exists() and (name in PRESETS or name in added_kinds())
    return ("codec", "normalize") if learns else LEARNING_SETTINGS[: -1 if extend else None]


def _from_folder(folder: Path) -> TokenizerProtocol:
    if (folder / FILE_NAME).is_file():
        return _from_file(folder / FILE_NAME)
    if not any((folder / name).is_file() for name in ("tokenizer_config.json", "config.json")):
        found = list(folder.glob("tokenizer.json")) or list(folder.glob("*.model"))
        if len(found) == 1:
            return _from_file(found[0])
    return trainable_tokenizer(str(folder))


def _from_file(path: Path) -> TokenizerProtocol:
    if path.suffix.lower() == ".model":
        return _from_sentencepiece(path)
    if path.suffix.lower() == ".ckpt":
        from fz.runtime.checkpoints import read_checkpoint

        return restored_tokenizer(read_checkpoint(path)["fz"]["tokenizer"], f"The tokenizer in {path}")
    if path.suffix.lower() != ".json":
        raise FzError(f"{path} is no tokenizer file. {_WHAT_TO_GIVE}")
    if path.name == "tokenizer.json" and any(
        path.with_name(name).is_file() for name in (FILE_NAME, "tokenizer_config.json")
    ):
        return _from_folder(path.parent)  # which also knows the special tokens and the chat template
    content = read_json(path, "tokenizer")
    if "format_version" in content or path.name == FILE_NAME:
        return restored_tokenizer(content, f"The tokenizer at {path}")
    return _from_tokenizers(content, path)


def _from_tokenizers(content: dict[str, Any], path: Path) -> HuggingFaceTokenizer:
    from transformers import TokenizersBackend

    try:
        backend = tokenizers.Tokenizer.from_str(json.dumps(content))
    except Exception as error:  # `tokenizers` raises a bare Exception
        raise FzError(f"{path} is no file of the tokenizers library ({error}). {_WHAT_TO_GIVE}") from error
    backend.no_padding()
    backend.no_truncation()
    wrapped = TokenizersBackend(tokenizer_object=backend)
    specials = {
        token.content.lower(): token.content for token in wrapped.added_tokens_decoder.values() if token.special
    }
    before, after = (list(wrapped.convert_ids_to_tokens(ids)) for ids in added_to_prompts(wrapped))
    ends = after[-1:] + [specials[name] for name in _END_NAMES if name in specials]
    wrapped.add_special_tokens(dict(zip(["eos_token"], ends, strict=False)))
    wrapped.add_special_tokens(dict(zip(["bos_token"], before, strict=False)))
    return with_end_token(wrapped)


def _from_sentencepiece(path: Path) -> HuggingFaceTokenizer:
    require_sentencepiece(str(path))
    from sentencepiece import SentencePieceProcessor
    from transformers import TokenizersBackend

    try:
        content = path.read_bytes()
        model = SentencePieceProcessor(model_proto=content) if content else None
    except OSError as error:
        raise FzError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except RuntimeError:
        model = None
    if model is None:  # Llama 3's tokenizer.model is a table of tiktoken
        raise FzError(f"{path} is no SentencePiece model. If there is a tokenizer.json for it, give that.")
    with TemporaryDirectory() as folder:
        Path(folder, "tokenizer.model").write_bytes(content)
        wrapped = TokenizersBackend.from_pretrained(folder, add_bos_token=model.bos_id() >= 0)
    _space_as(model, wrapped.backend_tokenizer)
    return with_end_token(wrapped)


def _space_as(model: Any, converted: Any) -> None:
    """Give a converted SentencePiece model its rules for spaces, which transformers 5.17 leaves out."""
    from tokenizers import Regex, decoders, normalizers

    if converted.encode(" a  a", add_special_tokens=False).ids == model.encode(" a  a"):
        return
    steps = [converted.normalizer]
    if model.encode("a  a") == model.encode("a a"):
        steps += [normalizers.Replace(Regex(r"\A▁+|▁+\z"), ""), normalizers.Replace(Regex("▁+"), "▁")]
    if model.encode("a", out_type=str)[0].startswith("▁") and converted.pre_tokenizer is None:
        steps.append(normalizers.Prepend("▁"))
        converted.decoder = decoders.Sequence([converted.decoder, decoders.Fuse(), decoders.Strip(" ", left=1)])
    converted.normalizer = normalizers.Sequence(steps)


def restored_tokenizer(state: Mapping[str, Any], what: str) -> TokenizerProtocol:
    """Return the tokenizer whose `state` this is. `what` names the origin in messages."""
    if FILES_KEY in state:
        return HuggingFaceTokenizer.from_state(state)
    if "kind" not in state:
        return restore_tokenizer(state, what)
    state = current_tokenizer(state, what)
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
    return {kind.kind: kind for kind in kinds if kind not in (CodecTokenizer, HuggingFaceTokenizer)}
