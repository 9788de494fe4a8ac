"""Work on all cores: staging many files with two workers against one, and `fz tokenize` against `datasets.map`."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import datasets
import pyarrow.json
import pyarrow.parquet
import zstandard
from transformers import TokenizersBackend

from benchmarks.harness import code, in_turn, prose, report, seconds
from benchmarks.staging import run_with_peak_heap, write_corpus
from benchmarks.tokenizing import learn_peer
from fz.codec import Tokenizer
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.export.shards import write_shards
from fz.runtime.child_process import num_cores

NUM_FILES, FILE_BYTES, NUM_DISTINCT = 96, 8_000_000, 4
_STAGE = """
import sys, time
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
started = time.perf_counter()
stage(Source(source=sys.argv[1], cache_dir=sys.argv[2]), workers=int(sys.argv[3]))
print(time.perf_counter() - started)
"""


def run() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _write_files(folder)
        for suffix in ("parquet", "jsonl.zst"):
            pattern = f"{folder}/*.{suffix}"
            rates = in_turn(*(partial(_staging_rate, pattern, workers) for workers in (2, 1)), repeats=3)
            report(f"staging {NUM_FILES} files of {suffix}, two workers against one", *rates, "MB/s", at_least=1.7)
            heaps = [[_heap_megabytes(files)] for files in (pattern, f"{folder}/?0.{suffix}")]
            report("its heap, against a tenth of the files", *heaps, "MB", at_most=1.3)
        _tokenize(folder)


def _write_files(folder: Path) -> None:
    for number in range(NUM_FILES):
        name = folder / f"{number:02}"
        if number < NUM_DISTINCT:
            write_corpus(plain := folder / "plain.jsonl", FILE_BYTES, seed=number)
            name.with_suffix(".jsonl.zst").write_bytes(zstandard.compress(plain.read_bytes()))
            pyarrow.parquet.write_table(
                pyarrow.json.read_json(plain), name.with_suffix(".parquet"), row_group_size=1000
            )
        for suffix in (".parquet", ".jsonl.zst") if number >= NUM_DISTINCT else ():
            shutil.copy(folder / f"{number % NUM_DISTINCT:02}{suffix}", name.with_suffix(suffix))


def _heap_megabytes(source: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return run_with_peak_heap([sys.executable, "-c", _STAGE, source, cache, "2"])[1] / 1e6


def _staging_rate(source: str, workers: int) -> float:
    """Nothing watches the heap here, since that would take time from the second worker's core."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _STAGE, source, cache, str(workers)]
        return NUM_FILES * FILE_BYTES / 1e6 / float(subprocess.run(command, capture_output=True, check=True).stdout)


def _tokenize(folder: Path) -> None:
    texts = code() + prose()
    dataset = datasets.Dataset.from_dict({"text": texts})
    dataset.to_parquet(folder / "texts" / "all.parquet")
    corpus, megabytes = stage(Source(source=str(folder / "texts"), cache_dir=str(folder))), dataset.data.nbytes / 1e6
    Tokenizer.train(texts, "dense").save(folder / "dense")
    peer = TokenizersBackend(tokenizer_object=learn_peer(texts))
    datasets.disable_progress_bars()

    def ours() -> float:
        shutil.rmtree(folder / "shards", ignore_errors=True)
        cold = Tokenizer.load(folder / "dense")
        return megabytes / seconds(write_shards, corpus, cold, folder / "shards", "flat", num_cores())

    def theirs(processes: int | None) -> float:
        options = {"batched": True, "input_columns": "text", "remove_columns": "text", "num_proc": processes}
        encode = partial(peer, return_attention_mask=False)
        return megabytes / seconds(partial(dataset.map, encode, new_fingerprint="bench", **options))

    own, *others = in_turn(ours, partial(theirs, None), partial(theirs, num_cores()), repeats=3)
    best = list(map(max, *others))  # with threads of its own, or with processes
    report(f"fz tokenize, dense, {megabytes:.0f} MB, against datasets.map", own, best, "MB/s", at_least=3)
