"""Keep the libraries' chatter out of a command's output, and end a job of several processes cleanly."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
import torch.distributed as dist
import transformers

from fz.errors import FzError
from fz.machine.launching import reports_through_parent

# Lightning's advice on loaders and resuming assumes a loader with epochs and without cursors.
_IRRELEVANT_ADVICE = (
    ".*does not have many workers",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*`srun` command is available on your system",
    ".*LeafSpec",
    "GPU available but not used",
)
_SIGNS_OF_AN_UNUSABLE_GPU = ("busy or unavailable", "out of memory", "no kernel image", "uncorrectable ECC")


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silence what Lightning and transformers say of themselves, and then leave their settings as they were."""
    with warnings.catch_warnings(), ExitStack() as undo:
        for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
            logger = logging.getLogger(name)
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        undo.callback(transformers.logging.set_verbosity, transformers.logging.get_verbosity())
        transformers.logging.set_verbosity_error()
        if transformers.logging.is_progress_bar_enabled():
            undo.callback(transformers.logging.enable_progress_bar)
            transformers.logging.disable_progress_bar()
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
        for pattern in _IRRELEVANT_ADVICE:
            warnings.filterwarnings("ignore", pattern)
        yield


@contextmanager
def quiet_job() -> Iterator[None]:
    """Run a job that may span several processes. A process group that the caller made stays."""
    had_group = dist.is_available() and dist.is_initialized()
    try:
        with quiet_libraries():
            yield
    except torch.OutOfMemoryError as error:
        remedy = "Lower data.micro_batch_size for training, or batch_size for generation."
        raise FzError(f"The device ran out of memory. {remedy} ({str(error).partition('. ')[0]})") from error
    except torch.AcceleratorError as error:
        cause = str(error).partition("\n")[0]
        if not any(sign in cause for sign in _SIGNS_OF_AN_UNUSABLE_GPU):
            raise
        remedy = "See with `nvidia-smi` what else runs on it, and choose other devices or the accelerator cpu."
        raise FzError(f"The GPU cannot be used ({cause}). {remedy}") from error
    except FzError:
        if not reports_through_parent():
            raise
    finally:
        if dist.is_available() and dist.is_initialized() and not had_group:
            dist.destroy_process_group()
