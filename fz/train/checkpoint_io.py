"""Write a run's checkpoints so that no kill or full disk damages one, and hand them back to Lightning."""

import mmap
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning_utilities import apply_to_collection
from torch.distributed.tensor import DTensor

from fz.errors import FzError
from fz.models.module import LanguageModel
from fz.models.sharding import sharded_like, whole
from fz.runtime import ranks
from fz.runtime.checkpoints import read_checkpoint
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import atomic_writer, copy_file
from fz.train.lightning_internals import mark_step_complete


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's checkpoint plugin, with atomic writes whose failure reaches every process.

    A sharded run has the same file as any other, though no process ever holds all of its content.
    """

    def __init__(self, module: LanguageModel) -> None:
        super().__init__()
        self._module = module
        self._failure: FzError | None = None

    def save(self, trainer: Trainer, path: Path) -> None:
        """Save the trainer's state. Every process must call this."""
        trainer.save_checkpoint(path, weights_only=False)
        ranks.on_first_rank(self._raise_failure)

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        sharded: dict[int, DTensor] = {}
        apply_to_collection(checkpoint, DTensor, lambda tensor: sharded.setdefault(id(tensor), tensor))
        gathered = (whole(tensor.detach()) for tensor in sharded.values())
        try:
            if ranks.rank() == 0:
                with atomic_writer(Path(path)) as file, TemporaryFile(dir=Path(path).parent) as scratch:
                    if sharded:
                        spilled = _Spilled(gathered, scratch, file)
                        mapped = dict(zip(sharded, spilled.tensors, strict=True))
                        checkpoint = apply_to_collection(checkpoint, DTensor, lambda tensor: mapped[id(tensor)])
                    _save(checkpoint, spilled if sharded else file)
        except FzError as error:
            self._failure = error  # raising now would leave the other processes at Lightning's barrier
        deque(gathered, maxlen=0)  # each process takes part in each gathering, whatever has failed

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        checkpoint = read_checkpoint(Path(path))
        optimizers = self._module.trainer.optimizers if self._module.mesh else []
        parameters = [own for optimizer in optimizers for group in optimizer.param_groups for own in group["params"]]
        for state in checkpoint["optimizer_states"]:  # the optimizer keeps these, and so would pin the old file
            for index, moments in state["state"].items():
                like = parameters[index] if parameters else None
                moments.update({name: sharded_like(like, tensor) for name, tensor in moments.items()})
        mark_step_complete(checkpoint)
        return checkpoint

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure


def _save(checkpoint: dict[str, Any], file: Any) -> None:
    try:
        torch.save(checkpoint, file)
    except RuntimeError as error:  # torch hides a failed write behind its own complaint
        cause = error.__context__
        raise cause if isinstance(cause, OSError) else OSError(str(error)) from None


class _Spilled:
    """Float32 `tensors` that lie in a scratch file. It stands for `file`, and lets go of their pages at each write."""

    def __init__(self, tensors: Iterable[torch.Tensor], scratch: IO[bytes], file: IO[bytes]) -> None:
        places = []
        for tensor in tensors:
            places.append((scratch.tell(), tensor.shape))
            scratch.write(tensor.cpu().contiguous().numpy().data)
        scratch.flush()
        self._map, self._file, self.flush = mmap.mmap(scratch.fileno(), 0), file, file.flush
        self.tensors = [
            torch.frombuffer(self._map, dtype=torch.float32, count=shape.numel(), offset=start).view(shape)
            for start, shape in places
        ]

    def write(self, content: bytes) -> int:
        count = self._file.write(content)
        self._map.madvise(mmap.MADV_DONTNEED)
        return count


def keep_last(files: RunFiles, step: int, count: int) -> None:
    """Keep `last.ckpt` under its step, with the saves before it up to `count` in all."""
    newest = files.checkpoint_at(step)
    copy_file(files.last, newest)
    kept = files.kept()
    earlier = kept[: kept.index(newest)]
    for path in earlier[: max(len(earlier) + 1 - count, 0)]:
        path.unlink()
