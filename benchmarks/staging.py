"""Staging should take time in proportion to the corpus, and the same heap whatever its size."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import psutil

from fz.runtime.terminal import print_table

SIZES_BYTES = (100_000_000, 1_000_000_000)
_LINES: dict[str, Callable[[str], str]] = {
    ".separated.txt": lambda text: f"{text}<|endoftext|>\n",
    ".chat.jsonl": lambda text: f"{_chat(text)}\n",
    ".txt": lambda text: f"{text}\n",
    ".jsonl": lambda text: f"{json.dumps({'text': text})}\n",
    ".csv": lambda text: f'"{text}"\n',
}
SHAPES = (*_LINES, ".zip", ".tar.gz")
_STAGE = """
import sys, time
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
started = time.perf_counter()
stage(Source(source=sys.argv[1], cache_dir=sys.argv[2]))
print(time.perf_counter() - started)
"""


def write_corpus(path: Path, num_bytes: int, seed: int = 0) -> None:
    """Write about `num_bytes` of distinct made-up documents, in the one of `SHAPES` that the name ends with."""
    if path.name.endswith((".zip", ".tar.gz")):
        _write_archive(path, _documents(num_bytes, seed))
        return
    line = next(line for ending, line in _LINES.items() if path.name.endswith(ending))
    with path.open("w", encoding="ascii", newline="") as file:
        file.write("text\n" if path.suffix == ".csv" else "")
        file.writelines(map(line, _documents(num_bytes, seed)))


def _write_archive(path: Path, documents: Iterator[str]) -> None:
    """Write files of 50 documents each."""
    members = enumerate(iter(lambda: "".join(islice(documents, 50)).encode(), b""))
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
            for number, data in members:
                zipped.writestr(f"{number}.txt", data)
        return
    with tarfile.open(path, "w:gz", compresslevel=1) as tarred:
        for number, data in members:
            header = tarfile.TarInfo(f"{number}.txt")
            header.size = len(data)
            tarred.addfile(header, io.BytesIO(data))


def _chat(text: str) -> str:
    question, _, answer = text.partition("\n")
    return json.dumps({"messages": [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]})


def run_with_peak_heap(command: Sequence[str]) -> tuple[str, int]:
    """Return a command's output and its peak anonymous memory in bytes, which leaves out mapped files."""
    peak = 0
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        child = psutil.Popen(command, stdout=output, stderr=errors)
        while child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                memory = child.memory_info()
                peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.01)
        output.seek(0)
        errors.seek(0)
        if child.returncode:
            sys.stderr.write(errors.read())
            raise subprocess.CalledProcessError(child.returncode, command)
        return output.read(), peak


def run(sizes_bytes: Sequence[int] = SIZES_BYTES) -> None:
    """Stage one file of each size and format, and print time and heap against those of the first size."""
    rows = []
    for suffix in SHAPES:
        results = [_measure(suffix, size) for size in sizes_bytes]
        for size, (seconds, heap) in zip(sizes_bytes, results, strict=True):
            ratios = f"{seconds / results[0][0]:.1f}", f"{heap / results[0][1]:.2f}"
            rows.append([suffix, f"{size / 1e6:,.0f}", f"{seconds:.1f}", f"{heap / 1e6:.0f}", *ratios])
    print_table(["staging", "MB", "seconds", "peak heap MB", "time ratio", "heap ratio"], rows)


def _measure(suffix: str, num_bytes: int) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"corpus{suffix}")
        write_corpus(path, num_bytes)
        seconds, heap = run_with_peak_heap([sys.executable, "-c", _STAGE, str(path), f"{folder}/cache"])
    return float(seconds), heap


def _documents(num_bytes: int, seed: int) -> Iterator[str]:
    """Yield documents of about 2,000 characters, whose words follow Zipf's law."""
    random = np.random.default_rng(seed)
    letters = list("etaoinshrdlucmfwyp")
    words = ["".join(random.choice(letters, random.integers(2, 10))) for _ in range(20_000)]
    weights = 1 / np.arange(1, len(words) + 1)
    lines = [
        " ".join(words[index] for index in row).capitalize() + ".\n"
        for row in random.choice(len(words), (50_000, 12), p=weights / weights.sum()).tolist()
    ]
    while num_bytes > 0:
        for row in random.integers(len(lines), size=(1_000, 25)).tolist():
            yield (text := "".join(lines[index] for index in row))
            num_bytes -= len(text)


if __name__ == "__main__":
    run()
