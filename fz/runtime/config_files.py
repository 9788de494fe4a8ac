"""Find a config by its path or its shipped name, read it, and check its settings against their types."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import webencodings
import yaml
from jsonargparse import ArgumentParser

from fz.errors import FzError

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package; a checkout keeps them beside it.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_KINDS = {"int": "a whole number", "float": "a number", "bool": "true or false", "str": "text"}


def find_config(name: str, folder: str = "") -> Path:
    """Return the file `name`, or else the shipped config of that name in `configs/<folder>`."""
    if Path(name).is_file():
        return Path(name)
    shipped = {
        path.relative_to(_SHIPPED / folder).with_suffix("").as_posix(): path
        for path in sorted((_SHIPPED / folder).rglob("*.yaml"))
        if folder or path.parent.name != "studies"
    }
    key = name.removeprefix("configs/").removeprefix(f"{folder}/").removesuffix(".yaml")
    if key not in shipped:
        raise FzError(f"No config file {name!r}. Give a path, or one of: {', '.join(shipped)}.")
    return shipped[key]


def _read_text(path: Path) -> str:
    """Return the text of a config file in UTF-8 or, with a byte-order mark, in UTF-16."""
    try:
        return webencodings.decode(path.read_bytes(), "utf-8", "strict")[0]
    except OSError as error:
        raise FzError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UnicodeDecodeError as error:
        raise FzError(f"{path} is not UTF-8 text (byte {error.start}). Save it as UTF-8.") from error


def load_yaml(text: str, where: str) -> Any:
    """Return what `text` holds, and refuse a key that it gives twice, also as `a.b` and as `b` under `a`."""

    def check(node: yaml.Node | None, above: str, seen: set[str]) -> None:
        for item in node.value if isinstance(node, yaml.SequenceNode) and node not in visited else ():
            visited.add(node)
            check(item, "", set())
        for key, inner in node.value if isinstance(node, yaml.MappingNode) and node not in visited else ():
            visited.add(node)  # an alias may stand for it many times
            if (name := f"{above}{key.value}") in seen:
                raise FzError(f"{where} gives {name} twice, again on line {key.start_mark.line + 1}. Keep one of them.")
            seen.add(name)
            check(inner, f"{name}.", seen)

    visited: set[yaml.Node | None] = set()
    check(yaml.compose(text, yaml.SafeLoader), "", set())
    return yaml.safe_load(text)


def read_config(path: Path) -> dict[str, Any]:
    """Return the settings in a YAML file."""
    try:
        settings = load_yaml(_read_text(path), str(path))
        if isinstance(settings, dict | None):
            return with_counts(settings or {})
    except (yaml.YAMLError, RecursionError) as error:
        raise FzError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    raise FzError(f"{path} holds no settings. Write them as `name: value` lines.")


def as_count(name: str, value: Any) -> Any:
    """Return a count that is written like `1e9` as a whole number, and any other setting as it is."""
    is_number = isinstance(value, float) or re.fullmatch(r"\d+(\.\d+)?[eE]\+?\d\d?", str(value))
    is_count = name.endswith(("chars", "steps", "documents")) and is_number
    return int(float(value)) if is_count and float(value).is_integer() else value


def with_counts(settings: dict[str, Any]) -> dict[str, Any]:
    """Apply `as_count` to nested settings."""
    return {
        name: with_counts(value) if isinstance(value, dict) else as_count(str(name), value)
        for name, value in settings.items()
    }


def flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested settings under dotted names: `{"a": {"b": 1}}` gives `{"a.b": 1}`."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": leaf for inner, leaf in flatten(value).items()}
        else:
            flat[str(name)] = value
    return flat


def nest(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return dotted settings as nested mappings, the inverse of `flatten`."""
    nested: dict[str, Any] = {}
    for name, value in sorted(settings.items()):
        *groups, leaf = name.split(".")
        place = nested
        for group in groups:
            place = place.setdefault(group, {})
            if not isinstance(place, dict):
                raise FzError(f"{group} is given both a value and the setting {name}. Remove one of them.")
        place[leaf] = value
    return nested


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
