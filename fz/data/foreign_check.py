"""Open the tokenizer that `data.tokenizer` names, and find out whether it gives the corpus back."""

from collections.abc import Callable, Iterable
from pathlib import Path

from fz.accents import without_accents
from fz.codec import Tokenizer
from fz.codec.normalization import normalized
from fz.codec.tokenizer import FILE_NAME
from fz.errors import FzError
from fz.foreign_tokenizer import AnyTokenizer, trainable_tokenizer

SAMPLE_CHARS = 200_000
_CHECKED_CHARS = 2000  # at a time
_EXAMPLE_CHARS = 30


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
