"""Hugging Face's tokenizers, behind the Tokenizer interface."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from importlib.util import find_spec
from itertools import accumulate
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.runtime.storage import atomic_writer
from fz.tokenizers.interface import Aligned, TokenizerProtocol

FILES_KEY = "hugging_face_files"
_LONGEST_CHAR_BYTES = 4
_TEMPLATES = "additional_chat_templates"  # the one folder that a tokenizer saves
_SENTENCEPIECE_MODULES = {"sentencepiece": "sentencepiece", "protobuf": "google.protobuf"}
_PLAIN_TEXT = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}


class HuggingFaceTokenizer(TokenizerProtocol):
    """A `transformers` tokenizer, whose end-of-text token plays the part of `[SEP]`. It never samples."""

    kind = "hugging_face"

    def __init__(self, tokenizer: Any) -> None:
        if tokenizer.eos_token_id is None:
            raise FzError("This model's tokenizer has no end-of-text token, so documents cannot be scored.")
        self.wrapped = tokenizer
        self.sep_id: int = tokenizer.eos_token_id
        self.vocab_size = len(tokenizer)
        self.had_dropout = _stop_sampling(tokenizer)

    @property
    def start_id(self) -> int:
        return self.sep_id if self.wrapped.bos_token_id is None else self.wrapped.bos_token_id

    @property
    def description(self) -> str:
        return "a Hugging Face tokenizer"

    def encode(self, text: str) -> list[int]:
        """Return the ids of `text`, in which a special token's name stays text."""
        return self.encode_batch([text])[0]

    def encode_batch(self, texts: Iterable[str]) -> list[list[int]]:
        batch = [normalized(text, nfc=True) for text in ([texts] if isinstance(texts, str) else texts)]
        rows = self.wrapped(batch, return_attention_mask=False, **_PLAIN_TEXT)["input_ids"] if batch else []
        return list(map(self._as_text, rows))

    def encodings(self, texts: list[str]) -> list[Any]:
        """Return what the `tokenizers` library tells of each text's tokens."""
        return self.wrapped([normalized(text, nfc=True) for text in texts], **_PLAIN_TEXT).encodings

    def _as_text(self, ids: list[int]) -> list[int]:
        """Spell out the tokens that begin and end a document, which some vocabularies also hold as ordinary pieces."""
        if self._spelled_out.keys().isdisjoint(ids):
            return ids
        return [own for token in ids for own in self._spelled_out.get(token, [token])]

    @cached_property
    def _spelled_out(self) -> dict[int, list[int]]:
        names = {token: self.wrapped.convert_ids_to_tokens(token) for token in (self.sep_id, self.start_id)}
        vocabulary, unknown = self.wrapped.get_vocab(), self.wrapped.unk_token_id

        def ids_of(char: str) -> list[int]:
            in_bytes = [vocabulary.get(f"<0x{byte:02X}>", unknown) for byte in char.encode()]
            return [vocabulary[char]] if char in vocabulary else [own for own in in_bytes if own not in (None, *names)]

        return {token: [own for char in name for own in ids_of(char)] for token, name in names.items() if name[1:]}

    def align(self, text: str) -> Aligned:
        if self.wrapped.is_fast:  # the starts that it states may leave out a token's leading space
            encoded = self.wrapped(text, return_offsets_mapping=True, **_PLAIN_TEXT)
            pairs = zip(encoded["input_ids"], encoded["offset_mapping"], strict=True)
            ends = [end for token, (_, end) in pairs for _ in self._spelled_out.get(token, [token])]
            return Aligned.from_ends(self._as_text(encoded["input_ids"]), ends)
        ids = self.encode(text)  # without offsets, the text is shared out by the lengths of the tokens' names
        ends = list(accumulate(map(len, self.wrapped.convert_ids_to_tokens(ids))))
        return Aligned.from_ends(ids, [end * len(text) // ends[-1] for end in ends])

    def decode(self, ids: Iterable[int], errors: str = "strict") -> str:
        """Return the text of `ids`, less a last character that is cut short. Nothing is ever malformed."""
        ids = list(ids)
        decode = partial(self.wrapped.decode, skip_special_tokens=True, clean_up_tokenization_spaces=False)
        if not (text := decode(ids)).endswith("\ufffd"):
            return text
        # With byte fallback, a run of bytes that ends inside a character is replaced whole.
        texts = [text, *(decode(ids[:-dropped]) for dropped in range(1, _LONGEST_CHAR_BYTES))]
        return max((text.rstrip("\ufffd") for text in texts), key=len)

    def byte_lengths(self) -> np.ndarray:
        """A part of a character spells nothing, so its name tells: `<0xE4>`, or a letter for each byte."""
        lengths, specials = super().byte_lengths(), set(self.wrapped.added_tokens_decoder)
        for token in set(np.flatnonzero(lengths == 0).tolist()) - specials:
            name = self.wrapped.convert_ids_to_tokens(token) or ""
            lengths[token] = 1 if name.startswith("<0x") else len(name)
        return lengths

    def byte_ids(self) -> dict[int, int]:
        from transformers.convert_slow_tokenizer import bytes_to_unicode

        vocabulary = self.wrapped.get_vocab()
        spellings = [{byte: f"<0x{byte:02X}>" for byte in range(256)}, bytes_to_unicode()]
        found = [{byte: vocabulary[name] for byte, name in own.items() if name in vocabulary} for own in spellings]
        is_byte_level = self.wrapped.is_fast and "ByteLevel" in str(self.wrapped.backend_tokenizer.pre_tokenizer)
        return found[is_byte_level]

    def old_parts(self, old: TokenizerProtocol) -> list[list[int]] | None:
        if not (self.wrapped.is_fast and old.wrapped is not None and old.wrapped.is_fast):
            return None
        own, earlier = self.wrapped.get_vocab(), old.wrapped.get_vocab()
        names, split = sorted(own.keys() - earlier.keys(), key=own.get), old.wrapped.backend_tokenizer.model.tokenize
        if not own.items() > earlier.items() or self.wrapped.added_tokens_encoder.keys() & names:
            return None
        return [[token.id for token in split(name)] for name in names]

    @cached_property
    def files(self) -> dict[str, bytes]:
        """The content of each file that `save_pretrained` writes."""
        with TemporaryDirectory() as folder:
            self.wrapped.save_pretrained(folder)
            return read_files(Path(folder), "*")

    def has_same_ids(self, other: TokenizerProtocol) -> bool:
        return isinstance(other, HuggingFaceTokenizer) and self.wrapped.get_vocab() == other.wrapped.get_vocab()

    def state(self) -> dict[str, Any]:
        return {FILES_KEY: self.files}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "HuggingFaceTokenizer":
        with TemporaryDirectory() as folder:
            write_files(state[FILES_KEY], Path(folder))
            tokenizer = trainable_tokenizer(folder)
        tokenizer.files = state[FILES_KEY]
        return tokenizer

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tokenizer into `folder`, from where `AutoTokenizer` loads it."""
        write_files(self.files, Path(folder))


def pretrained_tokenizer(name: str) -> Any:
    """Return the `transformers` tokenizer of a folder or of a name on the hub. The caller explains a failure."""
    from transformers import AutoTokenizer

    try:
        wrapped = AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except Exception as error:
        # Where it cannot read a SentencePiece model, `transformers` tries tiktoken, and then names that package.
        if any(word in str(error).lower() for word in ("tiktoken", *_SENTENCEPIECE_MODULES)):
            require_sentencepiece(name)
        raise
    if getattr(wrapped, "sp_model_kwargs", None):  # they turn on sampling
        return AutoTokenizer.from_pretrained(name, trust_remote_code=False, sp_model_kwargs={})
    return wrapped


def require_sentencepiece(name: str) -> None:
    """Refuse the tokenizer `name` unless the packages that read a SentencePiece model are installed."""
    if missing := [package for package, module in _SENTENCEPIECE_MODULES.items() if not _is_installed(module)]:
        raise FzError(f"The tokenizer {name} needs {' and '.join(missing)}. Run `pip install {' '.join(missing)}`.")


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:  # of the package above it
        return False


def trainable_tokenizer(name: str) -> HuggingFaceTokenizer:
    """Load a Hugging Face tokenizer for a model that fz trains."""
    try:
        wrapped = pretrained_tokenizer(name)
    except FzError:
        raise
    except Exception as error:  # the hub client and transformers each have their own kinds
        cause = str(error).strip().partition("\n")[0]
        raise FzError(
            f"Cannot load the tokenizer {name}: {cause} Give the folder of an fz or a Hugging Face tokenizer, "
            "a tokenizer.json, a SentencePiece model, or a name on the hub."
        ) from error
    if len(wrapped) <= len(wrapped.all_special_ids):
        raise FzError(f"{name} has no tokenizer files. Give a folder that `save_pretrained` of a tokenizer wrote.")
    return with_end_token(wrapped)


def with_end_token(wrapped: Any) -> HuggingFaceTokenizer:
    """Give a tokenizer that has no token to end a document its separator for that, or else a new one."""
    if wrapped.eos_token is None and wrapped.sep_token is None:
        wrapped.add_special_tokens({"eos_token": "<|endoftext|>"})
    wrapped.eos_token = wrapped.eos_token or wrapped.sep_token
    return HuggingFaceTokenizer(wrapped)


def added_to_prompts(wrapped: Any) -> tuple[list[int], list[int]]:
    """Return the ids that a `transformers` tokenizer puts before a prompt, and those that it puts after."""
    bare, whole = (wrapped("a", add_special_tokens=adds)["input_ids"] for adds in (False, True))
    start = next((at for at in range(len(whole)) if whole[at : at + len(bare)] == bare), 0)
    return whole[:start], whole[start + len(bare) :]


def _stop_sampling(wrapped: Any) -> bool:
    """Turn off BPE dropout and Unigram's sampling, and tell whether either was on.

    With them a text has other ids each time, so a checkpoint has no one score, and a stream no position.
    """
    model = wrapped.backend_tokenizer.model if wrapped.is_fast else None
    settings = [name for name in ("dropout", "alpha") if getattr(model, name, None)]
    for name in settings:
        setattr(model, name, None)
    return bool(settings)


def read_files(folder: Path, *patterns: str) -> dict[str, bytes]:
    """Return the content of a saved tokenizer's files that match `patterns`, and of its named chat templates."""
    paths = {path for pattern in (*patterns, f"{_TEMPLATES}/*") for path in folder.glob(pattern) if path.is_file()}
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in sorted(paths)}


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    """Invert `read_files`. A checkpoint cannot name a place outside `folder`."""
    for name, content in files.items():
        inner = folder / _TEMPLATES if name.startswith(f"{_TEMPLATES}/") else folder
        with atomic_writer(inner / Path(name).name) as file:
            file.write(content)
