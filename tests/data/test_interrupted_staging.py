"""Staging reads each file once, whatever stops it and whoever helps, and ends with the same corpus."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest
from made_up_files import jsonl

from fz.data.sources import documents
from fz.data.sources.source import Source
from fz.data.staged import reading
from fz.data.staged.staging import stage
from fz.errors import FzError

TEXTS = [f"Tale {number}, é.\n" + "Of a cat. " * (1_200 if number % 100 == 7 else 9) + "End" for number in range(600)]
ROWS = [{"id": f"x{number}", "story": text if number % 50 else ""} for number, text in enumerate(TEXTS)]
SHARDS = {f"{start}.jsonl": jsonl(ROWS[start : start + 100]) for start in range(0, 600, 100)}
STORIES = [row["story"] for row in ROWS if row["story"]]


def source_of(files, tmp_path, **settings):
    (tmp_path / "in").mkdir()
    for name, content in files.items():
        (tmp_path / "in" / name).write_bytes(content)
    return Source(source=str(tmp_path / "in"), cache_dir=str(tmp_path / "cache"), **settings)


def contents(corpus):
    return {path.name: path.read_bytes() for path in corpus.folder.iterdir()}


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that this process reads."""
    names, original = [], documents._read_file
    monkeypatch.setattr(
        documents, "_read_file", lambda entry, *more: names.append(entry.path.name) or original(entry, *more)
    )
    return names


KILLED_IN_THE_FOURTH_FILE = """
import os, sys
from fz.data.sources import text_rows
from fz.data.staged.staging import Source, stage
original = text_rows.count_left_out
text_rows.count_left_out = lambda row, *more: os.kill(os.getpid(), 9) if row["id"] == "x350" else original(row, *more)
stage(Source(source=sys.argv[1], cache_dir=sys.argv[2]))
"""


@pytest.mark.parametrize("cap", [{}, {"max_chars": 100_000}, {"max_documents": 400}])
def test_a_kill_costs_no_finished_file(cap, tmp_path, opened):
    source = source_of(SHARDS, tmp_path, **cap)
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_FOURTH_FILE, source.source, source.cache_dir])
    assert (killed.returncode, len(list(tmp_path.glob("cache/corpora/*/.*.partial")))) == (-signal.SIGKILL, 1)
    resumed = stage(source)
    assert opened == list(SHARDS)[3 : 5 if cap else 6]
    assert contents(resumed) == contents(stage(replace(source, cache_dir=str(tmp_path / "other"))))
    assert not list(tmp_path.glob("cache/corpora/*/.*.partial"))


def test_a_damaged_copy_is_read_again(tmp_path, opened):
    source = source_of(SHARDS, tmp_path)
    damaged = next(stage(source).folder.parent.glob("*.arrow"))
    damaged.write_bytes(bytes(damaged.stat().st_size - 1))
    opened.clear()
    assert (list(stage(source).documents()), len(opened)) == (STORIES, 1)


def test_a_seed_draws_the_files_that_a_cap_takes(tmp_path):
    source = source_of(SHARDS, tmp_path, max_documents=1)
    assert "only 1 of 6 files, the first ones" in stage(source).remarks[-1]
    firsts = [next(stage(replace(source, file_seed=seed)).documents()) for seed in range(8)]
    assert 2 < len(set(firsts)) <= 6
    assert set(firsts) <= set(TEXTS[1::100])


def test_only_a_mended_or_changed_file_is_read_again(tmp_path, opened):
    source = source_of(SHARDS | {"500.jsonl": SHARDS["500.jsonl"] + b"{broken\n"}, tmp_path)
    with pytest.raises(FzError, match=r"500\.jsonl, line 101"):
        stage(source)
    for name, content in (("500.jsonl", SHARDS["500.jsonl"]), ("200.jsonl", jsonl(ROWS[:7]))):
        (tmp_path / "in" / name).write_bytes(content)
        opened.clear()
        staged = stage(source)
        assert set(opened) == {name}
        assert contents(staged) == contents(stage(replace(source, cache_dir=str(tmp_path / name))))


def test_another_split_or_skipping_broken_rows_reads_no_sound_file_again(tmp_path, opened):
    source = source_of(SHARDS | {"500.jsonl": SHARDS["500.jsonl"] + b"{broken\n"}, tmp_path, skip_broken=True)
    stage(source)
    opened.clear()
    assert list(stage(replace(source, validation_fraction=0.2)).documents()) == STORIES
    with pytest.raises(FzError, match="line 101"):
        stage(replace(source, skip_broken=False))
    assert opened == ["500.jsonl"]


def test_very_many_small_files_are_stored_in_bundles(tmp_path, opened):
    source = source_of({f"{number:04}.txt": b"Text %d" % number for number in range(2000)}, tmp_path)
    assert 10 < len(list(stage(source).folder.parent.glob("*.arrow"))) < 80
    (tmp_path / "in" / "0500.txt").write_text("Changed")
    opened.clear()
    assert list(stage(source).documents())[499:502] == ["Text 499", "Changed", "Text 501"]
    assert len(opened) < 1000


@pytest.mark.parametrize("cap", [{}, {"max_chars": 15_000_000}])
def test_workers_share_the_files_and_give_the_same_corpus(cap, tmp_path, monkeypatch, opened):
    rows = [[{"text": f"{file} {row} " + "Of a cat. " * 99} for row in range(1_100)] for file in range(20)]
    source = source_of({f"{file:02}.jsonl": jsonl(own) for file, own in enumerate(rows)}, tmp_path, **cap)
    expected = contents(stage(replace(source, cache_dir=str(tmp_path / "alone"))))
    here, write = os.getpid(), reading.write_text_file

    def write_once_a_worker_has(*arguments):
        deadline = time.monotonic() + 60
        while os.getpid() == here and not list(tmp_path.glob("cache/*/*/*.arrow")) and time.monotonic() < deadline:
            time.sleep(0.02)
        return write(*arguments)

    monkeypatch.setattr(reading, "write_text_file", write_once_a_worker_has)
    opened.clear()
    assert contents(stage(source, workers=2)) == expected
    assert len(opened) < (14 if cap else 20)
    assert not multiprocessing.active_children()
