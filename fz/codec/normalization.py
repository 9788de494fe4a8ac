"""The first stage of the tokenizer: refuse what is no Unicode text, and put the rest in NFC."""

import unicodedata

from fz.errors import FzError


def normalized(text: str, *, nfc: bool) -> str:
    """Return `text` as the tokenizer sees it."""
    if not isinstance(text, str):
        raise FzError(f"Expected text, not {type(text).__name__}. Pass one str at a time.")
    if text.isascii():
        return text
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise FzError(
            f"The text holds the lone surrogate U+{ord(text[error.start]):04X} at character {error.start}, "
            "which has no UTF-8 form. Decode its file with the right encoding, or remove the character."
        ) from None
    return unicodedata.normalize("NFC", text) if nfc else text
