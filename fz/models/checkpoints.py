"""Read a checkpoint without running any code, and refuse one that is damaged."""

import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import torch

from fz.errors import FzError
from fz.models.architectures import stock_model
from fz.models.network import training_flops_per_token
from fz.runtime.storage import check_version

FORMAT_VERSION = 2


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
    upgrade(checkpoint, f"The checkpoint {path}")
    return checkpoint


def upgrade(checkpoint: Any, what: str) -> None:
    """Bring the part of a checkpoint that fz wrote to the newest format, in place."""
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("fz"), dict):
        raise FzError(f"{what} is a PyTorch file, but fz did not write it. Give one from `fz fit` or LanguageModel.")
    stored = checkpoint["fz"]
    try:
        if check_version(stored, FORMAT_VERSION, what) == 1:
            stored["network"] = {"model_type": "gpt2", **stored.pop("gpt2_config")}
            stored["corpus"] = checkpoint["TextDataModule"]["corpus"]
            stored["order"] = checkpoint["TextDataModule"].get("order", "segments")
            stored["precision"] = stored["config"]["trainer"]["precision"]
            stored["seed"] = stored["config"]["seed_everything"]
            stored["spent"]["flops"] = _flops_of_version_1(stored)
    except (KeyError, TypeError) as error:
        raise FzError(f"{what} is damaged ({error!r}). Use another one of the run.") from error
    stored["format_version"] = FORMAT_VERSION


def _flops_of_version_1(stored: dict[str, Any]) -> float:
    with torch.device("meta"):
        model = stock_model(stored["network"])
    return float(stored["spent"]["tokens_seen"] * training_flops_per_token(model, stored["network"]["n_positions"]))


@cache
def _verify(path: Path, *stamp: int) -> None:
    """Check the archive's checksums, which torch writes but does not read, once for each state of the file."""
    with zipfile.ZipFile(path) as archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(damaged)
