"""Let a Hugging Face tokenizer stand where training and evaluation expect fz's."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fz.codec.unicode import normalized, without_accents
from fz.errors import FzError
from fz.runtime.storage import atomic_writer
from fz.tokenizers.bpe import FILE_NAME, Tokenizer, restore_tokenizer, token_names, tokenizer_state

_FILES = "hugging_face_files"
_PLAIN_TEXT = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}
SAMPLE_CHARS = 200_000
_CHECKED_CHARS = 2000  # at a time
_EXAMPLE_CHARS = 30


class HuggingFaceTokenizer:
    """A `transformers` tokenizer, whose end-of-text token plays the part of `[SEP]`."""

    normalize = True

    def __init__(self, tokenizer: Any) -> None:
        if tokenizer.eos_token_id is None:
            raise FzError("This model's tokenizer has no end-of-text token, so documents cannot be scored.")
        self.wrapped = tokenizer
        self.sep_id: int = tokenizer.eos_token_id
        self.start_id: int = self.sep_id if tokenizer.bos_token_id is None else tokenizer.bos_token_id
        self.vocab_size = len(tokenizer)

    def encode(self, text: str) -> list[int]:
        """Return the ids of `text`, in which a special token's name stays text."""
        return self.wrapped(normalized(text, nfc=True), **_PLAIN_TEXT)["input_ids"]

    def encode_with_ends(self, text: str) -> tuple[list[int], list[int]]:
        """Return the ids of `text`, which is in NFC, and the character at which each token ends."""
        if self.wrapped.is_fast:
            encoded = self.wrapped(text, return_offsets_mapping=True, **_PLAIN_TEXT)
            return encoded["input_ids"], [end for _, end in encoded["offset_mapping"]]
        ids = self.encode(text)  # without offsets, the text is shared out by the lengths of the tokens' names
        ends = list(accumulate(map(len, self.wrapped.convert_ids_to_tokens(ids))))
        return ids, [end * len(text) // ends[-1] for end in ends]

    def decode(self, ids: Iterable[int], errors: str = "strict") -> str:
        """Return the text of `ids`. There are no operators, so nothing is malformed."""
        text = self.wrapped.decode(list(ids), skip_special_tokens=True, clean_up_tokenization_spaces=False)
        return text.rstrip("\ufffd")  # a character whose last bytes are still to come

    @cached_property
    def files(self) -> dict[str, bytes]:
        """The content of each file that `save_pretrained` writes."""
        with TemporaryDirectory() as folder:
            self.wrapped.save_pretrained(folder)
            return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir()) if path.is_file()}

    def save(self, folder: Path) -> None:
        """Write the tokenizer into `folder`, from where `AutoTokenizer` loads it."""
        _write_files(self.files, folder)


AnyTokenizer = Tokenizer | HuggingFaceTokenizer


def with_start(tokenizer: AnyTokenizer, text: str) -> list[int]:
    """Return the ids of `text` after the token that begins a document."""
    start = tokenizer.start_id if isinstance(tokenizer, HuggingFaceTokenizer) else tokenizer.sep_id
    return [start, *tokenizer.encode(text)]


def stored_tokenizer(tokenizer: AnyTokenizer) -> dict[str, Any]:
    """Return either kind of tokenizer in plain values, for a checkpoint."""
    return {_FILES: tokenizer.files} if isinstance(tokenizer, HuggingFaceTokenizer) else tokenizer_state(tokenizer)


def restored_tokenizer(state: Mapping[str, Any], what: str) -> AnyTokenizer:
    """Invert `stored_tokenizer`. `what` names the origin in messages."""
    if _FILES not in state:
        return restore_tokenizer(state, what)
    with TemporaryDirectory() as folder:
        _write_files(state[_FILES], Path(folder))
        tokenizer = trainable_tokenizer(folder)
    tokenizer.files = state[_FILES]
    return tokenizer


def same_ids(first: AnyTokenizer, second: AnyTokenizer) -> bool:
    """Tell whether each id means the same token in both."""
    if isinstance(first, Tokenizer) and isinstance(second, Tokenizer):
        return token_names(first) == token_names(second)
    if isinstance(first, HuggingFaceTokenizer) and isinstance(second, HuggingFaceTokenizer):
        return first.wrapped.get_vocab() == second.wrapped.get_vocab()
    return False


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


def open_tokenizer(name: str) -> AnyTokenizer:
    """Return a saved fz tokenizer, or a Hugging Face one by its folder or its name on the hub."""
    path = Path(name).expanduser()
    folder = path / "tokenizer" if (path / "tokenizer").is_dir() else path  # where a run keeps it
    if (folder / FILE_NAME).is_file() or (path.name == FILE_NAME and path.is_file()):
        return Tokenizer.load(folder)
    if path.is_file():
        raise FzError(f"{path} is a file. Give data.tokenizer the folder that holds the tokenizer.")
    if not path.exists() and name.startswith(("/", ".", "~")):
        raise FzError(f"The tokenizer {name} does not exist. Check the path.")
    return trainable_tokenizer(str(folder) if path.is_dir() else name)


def describe_losses(tokenizer: AnyTokenizer, documents: Iterable[str]) -> str:
    """Return what encoding and decoding loses of `documents`, with an example; or nothing, if all comes back."""
    kinds: set[str] = set()
    example = ""
    for document in documents:
        for start in range(0, len(document), _CHECKED_CHARS):
            # A tokenizer for documents cannot tell a last U+FFFD from a character that is cut short.
            text = normalized(document[start : start + _CHECKED_CHARS], nfc=tokenizer.normalize).rstrip("\ufffd")
            if (returned := tokenizer.decode(tokenizer.encode(text))) != text:
                kinds |= _kinds_lost(text, returned)
                example = example or _first_difference(text, returned)
    return f"{', '.join(sorted(kinds))} ({example})" if kinds else ""


_ERASERS: dict[str, Callable[[str], str]] = {
    "accents": without_accents,
    "case": str.lower,
    "white space": lambda text: "".join(text.split()),
}


def _kinds_lost(text: str, returned: str) -> set[str]:
    """A kind is lost if the two texts still differ once all the other kinds are erased from both."""

    def erased(value: str, kept: str | None) -> str:
        for kind, erase in _ERASERS.items():
            value = value if kind == kept else erase(value)
        return value

    if erased(text, None) != erased(returned, None):
        return {"some characters"}
    return {kind for kind in _ERASERS if erased(text, kind) != erased(returned, kind)} or {"some characters"}


def _first_difference(text: str, returned: str) -> str:
    pairs = enumerate(zip(text, returned, strict=False))
    position = next((index for index, (first, second) in pairs if first != second), min(len(text), len(returned)))
    around = slice(max(position - _EXAMPLE_CHARS // 3, 0), position + _EXAMPLE_CHARS)
    return f"{text[around]!r} comes back as {returned[around]!r}"
