"""Where a run keeps each of its files."""

from pathlib import Path

from fz.runtime.storage import copy_file

SPANS, GENERATIONS, ITEMS = "places.csv", "generations.jsonl", "tasks.jsonl"


class RunFiles:
    """The paths inside one run folder, or inside the folder of one evaluation. They need not exist."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.tokenizer = path / "tokenizer"
        self.last = path / "checkpoints" / "last.ckpt"
        self.best = path / "checkpoints" / "best.ckpt"
        self.metrics = path / "metrics.csv"
        self.evaluation = path / "evaluation.json"
        self.spans = path / SPANS
        self.generations = path / GENERATIONS
        self.items = path / ITEMS
        self.before = path / "before.json"  # the scores of the model that the run began from
        self.diverged = path / ".diverged"  # there if the last job ended so
        self.evaluations = path / "evaluations"

    def under_constraint(self, constraint: str) -> "RunFiles":
        """Return where the run's evaluation under its other constraint goes."""
        return RunFiles(self.evaluations / f"constraint-{constraint}")

    def copy_results(self, target: Path) -> list[Path]:
        """Copy the run's own evaluations into `target`, and return the files, with `evaluation.json` first."""
        main = [self.evaluation, self.generations, self.spans, self.items]
        copies = {path: target / path.name for path in main if path.is_file()}
        others = self.evaluations.glob("constraint-*/*")
        copies |= {path: target / path.relative_to(self.evaluations) for path in others if path.is_file()}
        for path in reversed(copies):  # evaluation.json last, since it marks the copy as whole
            copy_file(path, copies[path])
        return list(copies)

    def checkpoint_at(self, step: int) -> Path:
        """Return where `checkpoint.keep` keeps the save of one step."""
        return self.last.with_name(f"step-{step}.ckpt")

    def kept(self) -> list[Path]:
        """Return the checkpoints that `checkpoint.keep` has kept, oldest first."""
        numbers = [path.stem.removeprefix("step-") for path in self.last.parent.glob("step-*.ckpt")]
        return [self.checkpoint_at(step) for step in sorted(int(number) for number in numbers if number.isdecimal())]
