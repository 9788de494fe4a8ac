"""`metrics.csv`: a row for each logged step, once, however often the run is resumed."""

from collections.abc import Mapping
from pathlib import Path

from fz.errors import FzError
from fz.storage import write_text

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


def rewind_log(path: Path, step: int) -> None:
    """Drop the rows after `step`, which will be trained again, and a row that a kill cut short."""
    lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[1:-1] if path.exists() else []
    kept = [line for line in lines if (first := line.partition(",")[0]).isdecimal() and int(first) <= step]
    kept = [line.rstrip() + "," * (len(COLUMNS) - 1 - line.count(",")) for line in kept]  # 0.1 had fewer columns
    write_text(path, "\n".join([",".join(COLUMNS), *kept, ""]))


def append_row(path: Path, row: Mapping[str, float]) -> None:
    """Add one step's figures."""
    cells = [f"{row[column]:.13g}" if column in row else "" for column in COLUMNS]
    try:
        with path.open("a", encoding="utf-8", newline="") as file:
            file.write(",".join(cells) + "\n")
    except OSError as error:
        raise FzError(f"Cannot write {path}: {error.strerror}. Free some space, and run again to resume.") from error
