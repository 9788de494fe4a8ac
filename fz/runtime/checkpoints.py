"""Read a checkpoint without running any code, and refuse one that is damaged."""

import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import torch

from fz.errors import FzError
from fz.migrate import update_checkpoint


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Return a checkpoint's content. Its tensors are mapped from the file."""
    try:
        status = path.stat()
        _verify(path.resolve(), status.st_ino, status.st_size, status.st_ctime_ns)
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except (FileNotFoundError, PermissionError) as error:
        raise FzError(f"Cannot read the checkpoint {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # which kind torch raises depends on where the damage is
        raise FzError(
            f"{path} is not a whole fz checkpoint: it is cut short, damaged, or another kind of file. "
            "Copy it again, or use the run's other checkpoint; without last.ckpt, `fz fit` goes on from best.ckpt."
        ) from error
    update_checkpoint(checkpoint, f"The checkpoint {path}")
    return checkpoint


@cache
def _verify(path: Path, *stamp: int) -> None:
    """Check the archive's checksums, which torch writes but does not read, once for each state of the file."""
    with zipfile.ZipFile(path) as archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(damaged)
