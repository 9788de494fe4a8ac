"""What a run says as it trains: a summary at the start, and `metrics.csv`, with each step once however it resumes."""

import errno
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from lightning.pytorch import Trainer

from fz.data.datamodule import TextDataModule
from fz.data.summary import describe_passes
from fz.errors import FzError
from fz.models.module import LanguageModel
from fz.models.schedule import Budget, Spent, warmup_length
from fz.models.settings import ModelSettings
from fz.runtime.signals import Stopped
from fz.runtime.storage import write_text
from fz.runtime.terminal import note

COLUMNS = (
    "step",
    "train/loss",
    "train/learning_rate",
    "train/grad_norm",
    "train/tokens_per_second",
    "train/chars_per_second",
    "train/chars_seen",
    "train/seconds",
    "train/peak_memory_mb",
    "val/token_loss",
    "val/char_ppl",
    "val/bits_per_byte",
    "train/flops",
    "train/mfu",
)
_SAMPLE_CHARS = 200_000


def rewind_log(path: Path, step: int) -> None:
    """Drop the rows after `step`, which will be trained again, and a row that a kill cut short."""
    lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[:-1] if path.exists() else []
    header, *rows = [line.rstrip().split(",") for line in lines] or [[]]
    kept = [dict(zip(header, row, strict=False)) for row in rows if row[0].isdecimal() and int(row[0]) <= step]
    table = [COLUMNS, *([row.get(column, "") for column in COLUMNS] for row in kept)]
    write_text(path, "".join(",".join(row) + "\n" for row in table))


def append_row(path: Path, row: Mapping[str, float]) -> None:
    """Add one step's figures."""
    cells = [f"{row[column]:.13g}" if column in row else "" for column in COLUMNS]
    try:
        with path.open("a", encoding="utf-8", newline="") as file:
            file.write(",".join(cells) + "\n")
    except OSError as error:
        raise FzError(f"Cannot write {path}: {error.strerror}. Free some space, and run again to resume.") from error


@contextmanager
def reporting_a_full_disk(run_dir: Path) -> Iterator[None]:
    """Give one message where a logger finds the disk full.

    TensorBoard raises that in its own thread, at the next write, and again when Lightning closes it after any error.
    """
    hook = threading.excepthook
    threading.excepthook = lambda failure: None if _is_out_of_space(failure.exc_value) else hook(failure)
    try:
        yield
    except OSError as error:
        if not _is_out_of_space(error):
            raise
        hidden = error.__context__
        while hidden and not isinstance(hidden, FzError | Stopped):
            hidden = hidden.__context__
        message = f"Cannot write the logs of {run_dir}: {error.strerror}. Free some space, and run again to resume."
        raise hidden or FzError(message) from None
    finally:
        threading.excepthook = hook


def _is_out_of_space(error: BaseException | None) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def announce(module: LanguageModel, trainer: Trainer, budget: Budget) -> float:
    """Say what is trained, and on how much text. Return the steps that the budget should last."""
    note(_describe(module, trainer))
    data: TextDataModule = trainer.datamodule  # type: ignore[attr-defined]
    step = _usual_step(module, data)
    num_steps, warmup = budget.expected_steps(step), module.settings.warmup_steps
    for line in describe_passes(data.corpus, chars_per_step=step.chars_seen, num_steps=num_steps):
        note(line)
    if (shorter := warmup_length(num_steps, warmup)) < warmup != ModelSettings.warmup_steps:
        note(f"The warm-up is a tenth of this run: {shorter:,.0f} steps, where model.warmup_steps is {warmup:,}.")
    return num_steps


def _usual_step(module: LanguageModel, data: TextDataModule) -> Spent:
    """Return what one step will spend, apart from time."""
    sample, length = list(data.corpus.train.documents(_SAMPLE_CHARS)), data.settings.context_length
    chars_per_token = sum(map(len, sample)) / sum(len(module.tokenizer.encode(text)) + 1 for text in sample)
    num_tokens = data.settings.global_batch_size * length
    num_chars = max(round(num_tokens * chars_per_token), 1)
    return Spent(steps=1, chars_seen=num_chars, flops=num_tokens * module.flops_per_token(length))


def _describe(module: LanguageModel, trainer: Trainer) -> str:
    tokenizer, model_type = module.tokenizer, module.model.config.model_type
    kind = {"gpt2": "GPT-2", "qwen3": "Modern model (Qwen3)"}.get(model_type, type(module.model).__name__)
    size = f"{module.model.num_parameters() / 1e6:.1f} M parameters"
    if module.shared:
        size += f" and {module.shared.weight.numel() / 1e6:.1f} M in shared vectors"
    devices = f"{trainer.world_size} × {trainer.strategy.root_device.type}, {trainer.precision}"
    return f"{kind} with {size}, {tokenizer.description}, {tokenizer.vocab_size:,} tokens; {devices}"
