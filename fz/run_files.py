"""Where a run keeps each of its files."""

from pathlib import Path


class RunFiles:
    """The paths inside one run folder, which need not exist."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.tokenizer = path / "tokenizer"
        self.last = path / "checkpoints" / "last.ckpt"
        self.best = path / "checkpoints" / "best.ckpt"
        self.metrics = path / "metrics.csv"
        self.evaluation = path / "evaluation.json"

    def checkpoint_at(self, step: int) -> Path:
        """Return where `checkpoint.keep` keeps the save of one step."""
        return self.last.with_name(f"step-{step}.ckpt")

    def kept(self) -> list[Path]:
        """Return the checkpoints that `checkpoint.keep` has kept, oldest first."""
        numbers = [path.stem.removeprefix("step-") for path in self.last.parent.glob("step-*.ckpt")]
        return [self.checkpoint_at(step) for step in sorted(int(number) for number in numbers if number.isdecimal())]
