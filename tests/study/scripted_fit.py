"""Stands in for `fz fit` in a child process. The run's seed and learning rate pick how it ends."""

import json
import math
import os
import signal
import sys
import time
from pathlib import Path

import yaml

REFUSES, CRASHES, KILLED, OUT_OF_TIME, SIGNALLED = 101, 102, 103, 104, 200


BEST_RATES = {"baseline": 0.002, "paper": 0.008, "compact": 1e-6}
BEST_SIZES = {"baseline": 4000, "paper": 100}
MEETING = (111, 112)
DIVERGES_FROM, FAILS_AT = 0.016, 0.005


def fit(config, folder):
    seed, rate, data = config["seed_everything"], config["model"]["learning_rate"], config["data"]
    folder.mkdir(exist_ok=True)
    with (folder / "attempts").open("a") as attempts:
        attempts.write("x")
    if rate >= DIVERGES_FROM:
        (folder / ".diverged").touch()
        print("fz: error: Training diverged.", file=sys.stderr)
        return 2
    if rate == FAILS_AT:
        raise MemoryError("out of memory")
    if data["tuning"]:
        misses = rate / BEST_RATES[data["codec"]], data["vocab_size"] / BEST_SIZES.get(data["codec"], 16_000)
        return _score(folder, "tuning", 2 + sum(abs(math.log(miss)) for miss in misses))
    if seed in MEETING:  # each waits for the other, so they end only if they run at once
        (folder / "threads").write_text(os.environ["OMP_NUM_THREADS"])
        signal.alarm(60)
        while len(list(folder.parent.glob("*/threads"))) < 2:
            time.sleep(0.01)
    if seed == REFUSES:
        print("fz: error: The corpus is empty.\nAdd text.", file=sys.stderr)
        return 2
    if seed == CRASHES:
        raise MemoryError("out of memory")
    if seed == KILLED:
        os.kill(os.getpid(), signal.SIGKILL)
    if seed == OUT_OF_TIME:
        return 0
    if seed > SIGNALLED:  # signal the study alone, and wait for it to pass the signal on
        number = seed - SIGNALLED
        signal.pthread_sigmask(signal.SIG_BLOCK, [number])
        signal.alarm(60)
        os.kill(os.getppid(), number)
        (folder / "saved").write_text(str(int(signal.sigwait([number]))))
        return 0 if number == signal.SIGUSR1 else 128 + number
    return _score(folder, "validation", 2 + seed / 10)


def _score(folder, split, bits_per_byte):
    evaluation = {"format_version": 1, "split": split, "bits_per_byte": bits_per_byte}
    (draft := folder / "draft").write_text(json.dumps(evaluation))
    draft.replace(folder / "evaluation.json")  # whole or not at all, as from fz: other tasks read it at any moment
    return 0


if __name__ == "__main__":
    sys.exit(fit(yaml.safe_load(Path(sys.argv[3]).read_text()), Path(sys.argv[5])))
