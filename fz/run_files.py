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
