"""Find a config file by its path, or by the name under which fz ships it."""

from pathlib import Path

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
