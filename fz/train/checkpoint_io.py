"""Write a run's checkpoints so that no kill or full disk damages one, and hand them back to Lightning."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from fz.errors import FzError
from fz.models.checkpoints import read_checkpoint
from fz.runtime import ranks
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import atomic_writer, copy_file
from fz.train.lightning_internals import mark_step_complete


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
        mark_step_complete(checkpoint)
        return checkpoint

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure


def keep_last(files: RunFiles, step: int, count: int) -> None:
    """Keep `last.ckpt` under its step, with the saves before it up to `count` in all."""
    newest = files.checkpoint_at(step)
    copy_file(files.last, newest)
    kept = files.kept()
    earlier = kept[: kept.index(newest)]
    for path in earlier[: max(len(earlier) + 1 - count, 0)]:
        path.unlink()
