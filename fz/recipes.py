"""Find a config file, by its path or by the name under which fz ships it, and read it."""

from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from pathlib import Path
from typing import Any

import yaml

from fz.errors import FzError

_PACKAGE = Path(__file__).parent
# A wheel holds the configs inside the package; a checkout keeps them beside it.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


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


def read_config_text(path: Path) -> str:
    """Return the text of a config file in UTF-8 or, with a byte-order mark, in UTF-16."""
    try:
        data = path.read_bytes()
        return data.decode("utf-16" if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise FzError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UnicodeDecodeError as error:
        raise FzError(f"{path} is not UTF-8 text (byte {error.start}). Save it as UTF-8.") from error


def read_config(path: Path) -> dict[str, Any]:
    """Return the settings in a YAML file."""
    try:
        settings = yaml.safe_load(read_config_text(path))
    except (yaml.YAMLError, RecursionError) as error:
        raise FzError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    if settings is not None and not isinstance(settings, dict):
        raise FzError(f"{path} holds no settings. Write them as `name: value` lines.")
    return settings or {}
