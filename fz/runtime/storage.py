"""Write files whole or not at all, read JSON, and hash values."""

import glob
import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from fz.errors import FzError


@contextmanager
def atomic_writer(path: Path) -> Iterator[IO[bytes]]:
    """Yield a binary file that replaces `path` only once it is complete and on disk."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise FzError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file of that name is unchanged. "
            "Free some space or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def remove_partial_files(folder: Path) -> None:
    """Delete what killed writers left under `folder`. The caller must be its only writer."""
    for name in glob.glob("**/.*.partial", root_dir=folder, recursive=True):
        (folder / name).unlink(missing_ok=True)


def copy_file(origin: Path, copy: Path) -> None:
    """Copy a file atomically. fz replaces its files and never changes them, so a hard link will do."""
    with suppress(OSError):
        copy.unlink(missing_ok=True)
        copy.hardlink_to(origin)
        return
    with atomic_writer(copy) as file, origin.open("rb") as original:
        shutil.copyfileobj(original, file)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_writer(path) as file:
        file.write(text.encode())


def write_json(path: Path, value: Any) -> None:
    """Write indented JSON atomically."""
    write_text(path, json.dumps(value, indent=1, allow_nan=False) + "\n")


def read_json(path: Path, what: str) -> dict[str, Any]:
    """Return the JSON object in `path`. `what` names the expected content in error messages."""
    try:
        value = json.loads(path.read_bytes())
    except OSError as error:
        raise FzError(f"Cannot read the {what} at {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise FzError(f"The {what} at {path} is damaged ({error}). Restore it from a copy.") from error
    if not isinstance(value, dict):
        raise FzError(f"{path} holds no {what}. Check the path.")
    return value


def digest(value: Any) -> str:
    """Return a stable hexadecimal hash of a JSON-like value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
