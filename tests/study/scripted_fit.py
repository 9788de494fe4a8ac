"""Stands in for `fz fit` in a child process. The run's seed picks how it ends."""

import json
import os
import signal
import sys
from pathlib import Path

import yaml

REFUSES, CRASHES, KILLED, OUT_OF_TIME, SIGNALLED = 101, 102, 103, 104, 200


def fit(seed, folder):
    folder.mkdir(exist_ok=True)
    with (folder / "attempts").open("a") as attempts:
        attempts.write("x")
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
    (folder / "evaluation.json").write_text(json.dumps({"format_version": 1, "bits_per_byte": 2 + seed / 10}))
    return 0


if __name__ == "__main__":
    sys.exit(fit(yaml.safe_load(Path(sys.argv[4]).read_text())["seed_everything"], Path(sys.argv[6])))
