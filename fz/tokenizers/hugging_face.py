"""Hugging Face's tokenizers, behind the Tokenizer interface."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from itertools import accumulate
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.runtime.storage import atomic_writer
from fz.tokenizers.interface import Aligned, TokenizerProtocol

FILES_KEY = "hugging_face_files"
_LONGEST_CHAR_BYTES = 4
_PLAIN_TEXT = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}


class HuggingFaceTokenizer(TokenizerProtocol):
    """A `transformers` tokenizer, whose end-of-text token plays the part of `[SEP]`."""

    kind = "hugging_face"

    def __init__(self, tokenizer: Any) -> None:
        if tokenizer.eos_token_id is None:
            raise FzError("This model's tokenizer has no end-of-text token, so documents cannot be scored.")
        self.wrapped = tokenizer
        self.sep_id: int = tokenizer.eos_token_id
        self.vocab_size = len(tokenizer)

    @property
    def start_id(self) -> int:
        return self.sep_id if self.wrapped.bos_token_id is None else self.wrapped.bos_token_id

    @property
    def description(self) -> str:
        return "a Hugging Face tokenizer"

    def encode(self, text: str) -> list[int]:
        """Return the ids of `text`, in which a special token's name stays text."""
        return self.wrapped(normalized(text, nfc=True), **_PLAIN_TEXT)["input_ids"]

    def align(self, text: str) -> Aligned:
        if self.wrapped.is_fast:  # the starts that it states may leave out a token's leading space
            encoded = self.wrapped(text, return_offsets_mapping=True, **_PLAIN_TEXT)
            return Aligned.from_ends(encoded["input_ids"], [end for _, end in encoded["offset_mapping"]])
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

    @cached_property
    def files(self) -> dict[str, bytes]:
        """The content of each file that `save_pretrained` writes."""
        with TemporaryDirectory() as folder:
            self.wrapped.save_pretrained(folder)
            return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir()) if path.is_file()}

    def has_same_ids(self, other: TokenizerProtocol) -> bool:
        return isinstance(other, HuggingFaceTokenizer) and self.wrapped.get_vocab() == other.wrapped.get_vocab()

    def state(self) -> dict[str, Any]:
        return {FILES_KEY: self.files}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "HuggingFaceTokenizer":
        with TemporaryDirectory() as folder:
            _write_files(state[FILES_KEY], Path(folder))
            tokenizer = trainable_tokenizer(folder)
        tokenizer.files = state[FILES_KEY]
        return tokenizer

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tokenizer into `folder`, from where `AutoTokenizer` loads it."""
        _write_files(self.files, Path(folder))


def trainable_tokenizer(name: str) -> HuggingFaceTokenizer:
    """Load a Hugging Face tokenizer for a model that fz trains, where one token both ends and begins a document."""
    from transformers import AutoTokenizer

    try:
        wrapped = AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except Exception as error:  # the hub client and transformers each have their own kinds
        cause = str(error).strip().partition("\n")[0]
        raise FzError(
            f"Cannot load the tokenizer {name}: {cause} Give the folder of an fz or a Hugging Face tokenizer, "
            "or a name on the hub."
        ) from error
    if len(wrapped) <= len(wrapped.all_special_ids):
        raise FzError(f"{name} has no tokenizer files. Give a folder that `save_pretrained` of a tokenizer wrote.")
    if wrapped.eos_token is None and wrapped.sep_token is None:
        wrapped.add_special_tokens({"eos_token": "<|endoftext|>"})
    wrapped.eos_token = wrapped.eos_token or wrapped.sep_token
    wrapped.bos_token = wrapped.eos_token
    return HuggingFaceTokenizer(wrapped)


def _write_files(files: Mapping[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        with atomic_writer(folder / Path(name).name) as file:  # a checkpoint may not name a place elsewhere
            file.write(content)
