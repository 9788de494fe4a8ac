"""The argument parser of the commands that have settings."""

import re
from argparse import Namespace
from collections.abc import Collection
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import yaml

from fz.data.sources.source import NAMES, Source
from fz.errors import FzError
from fz.runtime.config_files import Schema, as_count, load_yaml

_Settings = TypeVar("_Settings")
_FLAG = re.compile(r"--(\w[\w.+-]*)(?:=(.*))?", re.DOTALL)
_SWITCHES = ("--heal", "--robustness")


class PlainParser(Schema):
    """A parser that also takes the common spellings of a flag."""

    def parse_args(self, args: Any = None, *arguments: Any, **options: Any) -> Any:
        return super().parse_args(args and respelled(args), *arguments, **options)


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


def respelled(argv: list[str]) -> list[str]:
    """Let `--max-chars 1e9` mean `--max_chars 1000000000`."""
    result, flag = [], ""
    for argument in argv:
        if match := _FLAG.fullmatch(argument):
            flag, value = "--" + match[1].replace("-", "_"), match[2]
            result.append(flag if value is None else f"{flag}={_checked(flag, value)}")
        else:
            result.append(_checked(flag, argument))
            flag = ""
    return result


def _checked(flag: str, value: str) -> str:
    if flag.endswith(("codec", "source")):  # these may be mappings
        with suppress(yaml.YAMLError, RecursionError):
            load_yaml(value, flag)
    return str(as_count(flag, value))


def flag_names(argv: list[str]) -> list[str]:
    """Return the names of the flags among some arguments."""
    return [match[1].replace("-", "_") for match in map(_FLAG.fullmatch, argv) if match]


def refuse_flags(argv: list[str], names: Collection[str], reason: str) -> None:
    """Refuse any of these flags, which would have no effect."""
    if stated := [name for name in flag_names(argv) if name in names]:
        raise FzError(f"--{stated[0]} has no effect: {reason}. Leave it out.")


def add_source_arguments(parser: Parser, settings: type[Source] = Source, *skip: str) -> None:
    """Add a positional SOURCE and the flags of `settings`. `read_settings` reads them back."""
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help=f"A file, a folder, a glob, a hub dataset (owner/name), or one of: {', '.join(NAMES)}.",
    )
    parser.add_settings(settings, "source", *skip)


def with_switches_on(argv: list[str]) -> list[str]:
    """Let `--heal` alone mean `--heal true`."""
    spelled = []
    for argument, following in zip(argv, [*argv[1:], ""], strict=False):
        is_bare = argument in _SWITCHES and following.lower() not in ("true", "false", "null")
        spelled.append(f"{argument}=true" if is_bare else argument)
    return spelled
