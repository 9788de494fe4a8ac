"""Write checkpoints so that no kill or full disk damages one, and read them without running any code."""

import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from fz import ranks
from fz.errors import FzError
from fz.storage import atomic_writer, check_version

FORMAT_VERSION = 1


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
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("fz"), dict):
        raise FzError(f"{path} is a PyTorch file, but fz did not write it. Give a checkpoint from `fz fit`.")
    check_version(checkpoint["fz"], FORMAT_VERSION, f"The checkpoint {path}")
    return checkpoint


@cache
def _verify(path: Path, *stamp: int) -> None:
    """Check the archive's checksums, which torch writes but does not read, once for each state of the file."""
    with zipfile.ZipFile(path) as archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(damaged)


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's checkpoint plugin, with atomic writes whose failure reaches every process."""

    def __init__(self) -> None:
        super().__init__()
        self._failure: FzError | None = None

    def save(self, trainer: Trainer, path: Path) -> None:
        """Save the trainer's state. Every process must call this."""
        trainer.save_checkpoint(path, weights_only=False)
        ranks.on_first_rank(self._raise_failure)

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoint["fz"]["format_version"] = FORMAT_VERSION
        try:
            with atomic_writer(Path(path)) as file:
                try:
                    torch.save(checkpoint, file)
                except RuntimeError as error:  # torch hides a failed write behind its own complaint
                    cause = error.__context__
                    raise cause if isinstance(cause, OSError) else OSError(str(error)) from None
        except FzError as error:
            self._failure = error  # raising now would leave the other processes at Lightning's barrier

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        checkpoint = read_checkpoint(Path(path))
        for state in checkpoint["optimizer_states"]:  # the optimizer keeps these, and so would pin the old file
            for moments in state["state"].values():
                moments.update({name: tensor.clone() for name, tensor in moments.items()})
        _mark_step_complete(checkpoint)
        return checkpoint

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure


def _mark_step_complete(checkpoint: dict[str, Any]) -> None:
    """fz saves when a step and its validation are over, but from hooks that Lightning counts as within them."""
    loops = checkpoint["loops"]["fit_loop"]
    for name, count in (("epoch_loop", checkpoint["global_step"]), ("epoch_loop.val_loop", 0)):
        progress = loops[f"{name}.batch_progress"]
        progress["is_last_batch"] = False
        for span in ("total", "current"):
            progress[span] = dict.fromkeys(progress[span], count)
