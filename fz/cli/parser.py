"""The argument parser of the commands that have settings."""

import re
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from fz.config_files import as_count
from fz.errors import FzError
from fz.schema import Schema

_Settings = TypeVar("_Settings")
_FLAG = re.compile(r"--(\w[\w.+-]*)(?:=(.*))?", re.DOTALL)


class PlainParser(Schema):
    """A parser that also takes the common spellings of a flag."""

    def parse_args(self, args: Any = None, *arguments: Any, **options: Any) -> Any:
        return super().parse_args(args and _respelled(args), *arguments, **options)


class Parser(PlainParser):
    """The parser of one command."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"fz {command}", description=description)

    def add_settings(self, settings: type, *skip: str) -> None:
        """Add a flag for each field of a dataclass, with the help that its docstring gives."""
        self.add_class_arguments(settings, skip=set(skip), instantiate=False)


def read_settings(settings: type[_Settings], arguments: Namespace | Any) -> _Settings:
    """Build a dataclass from the parsed flags that are named after its fields."""
    names = [field.name for field in fields(settings)]  # type: ignore[arg-type]
    return settings(**{name: getattr(arguments, name) for name in names if hasattr(arguments, name)})


def output_folder(name: str | None) -> Path | None:
    """Return the folder that `--output` names, and refuse a file before any work is done."""
    path = Path(name).expanduser() if name else None
    if path and path.is_file():
        raise FzError(f"{path} is a file. Give --output a folder.")
    return path


def _respelled(argv: list[str]) -> list[str]:
    """Let `--max-chars 1e9` mean `--max_chars 1000000000`."""
    result, flag = [], ""
    for argument in argv:
        if match := _FLAG.fullmatch(argument):
            flag, value = "--" + match[1].replace("-", "_"), match[2]
            result.append(flag if value is None else f"{flag}={as_count(flag, value)}")
        else:
            result.append(str(as_count(flag, argument)))
            flag = ""
    return result
