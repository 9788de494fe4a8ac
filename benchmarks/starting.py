"""The config `starter` against `quickstart`, each as a newcomer's whole command with an empty cache."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import report


def run() -> None:
    (old, old_seconds), (new, new_seconds) = _fit("quickstart"), _fit("starter")
    assert new["text_digest"] == old["text_digest"]
    scores = [new["bits_per_byte"]], [old["bits_per_byte"]]
    report("score of starter against quickstart", *scores, "bits per byte", at_most=0.8)
    report("time of starter against quickstart", [new_seconds], [old_seconds], "s", at_most=1.25)


def _fit(config: str) -> tuple[dict, float]:
    with tempfile.TemporaryDirectory() as folder:
        places = [f"--run_dir={folder}/run", f"--data.cache_dir={folder}/cache"]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "fz", "fit", f"--config={config}", *places], check=True)
        elapsed = time.perf_counter() - started
        return json.loads(Path(folder, "run", "evaluation.json").read_text()), elapsed
