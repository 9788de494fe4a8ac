"""Check settings against their declared types, and complain in one sentence."""

import re
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from fz.errors import FzError

_KINDS = {"int": "a whole number", "float": "a number", "bool": "true or false", "str": "text"}


class Schema(ArgumentParser):
    """A jsonargparse parser that raises `FzError`, and never exits over a mistake."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, allow_abbrev=False, **options)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise FzError(f"{_plain(message).rstrip('.')}. See `{self.prog} --help`.")


def _plain(message: str) -> str:
    """Turn jsonargparse's listing of types into a sentence."""
    if message.endswith("expected one argument"):
        return f"{message}. Join a value that begins with a dash to its flag with ="
    key, value = re.search(r'key "([\w.]+)"', message), re.search(r"(?:Given|Got) value: (.*)", message)
    kinds = [
        _KINDS[name] for name in dict.fromkeys(re.findall(r"Expected a <class '(\w+)'>", message)) if name in _KINDS
    ]
    if key and value and kinds:
        return f"{key[1]} must be {' or '.join(kinds)}, not {value[1]!r}"
    return " ".join(message.split())
