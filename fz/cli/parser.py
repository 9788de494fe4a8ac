"""The argument parser of every command but `fz fit`, which has Lightning's."""

from argparse import Namespace
from dataclasses import fields
from typing import Any, NoReturn, TypeVar

from jsonargparse import ArgumentParser

from fz.errors import FzError

_Settings = TypeVar("_Settings")


class Parser(ArgumentParser):
    """A jsonargparse parser whose complaints are one message, with no page of usage."""

    def __init__(self, command: str, description: str | None, **options: Any) -> None:
        super().__init__(prog=f"fz {command}", description=description, **options)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise FzError(f"{message.rstrip('.')}. See `{self.prog} --help`.")

    def add_settings(self, settings: type, *skip: str) -> None:
        """Add a flag for each field of a dataclass, with the help that its docstring gives."""
        self.add_class_arguments(settings, skip=set(skip), instantiate=False)


def read_settings(settings: type[_Settings], arguments: Namespace | Any) -> _Settings:
    """Build a dataclass from the parsed flags that are named after its fields."""
    names = [field.name for field in fields(settings)]  # type: ignore[arg-type]
    return settings(**{name: getattr(arguments, name) for name in names if hasattr(arguments, name)})
