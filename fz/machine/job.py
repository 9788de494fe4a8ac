"""Keep the libraries' chatter out of a command's output, and end a job of several processes cleanly."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
import transformers

from fz.errors import FzError
from fz.machine.launching import reports_through_parent

# Lightning's advice on loaders and resuming assumes a loader with epochs and without cursors.
_IRRELEVANT_ADVICE = (
    ".*does not have many workers",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*args parameter is intended to run from within Python",
    ".*`srun` command is available on your system",
    ".*LeafSpec",
)


@contextmanager
def quiet_job() -> Iterator[None]:
    """Run a command that may span several processes."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
    for pattern in _IRRELEVANT_ADVICE:
        warnings.filterwarnings("ignore", pattern)
    try:
        yield
    except torch.OutOfMemoryError as error:
        remedy = "Lower data.micro_batch_size for training, or batch_size for generation."
        raise FzError(f"The device ran out of memory. {remedy} ({str(error).partition('. ')[0]})") from error
    except FzError:
        if not reports_through_parent():
            raise
    finally:
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()
