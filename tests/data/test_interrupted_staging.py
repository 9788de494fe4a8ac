"""Staging goes on where it was stopped, and ends with the corpus of an undisturbed job."""

import gzip
import json
import random
import shutil
import time
from dataclasses import replace

import pytest
from made_up_files import as_arrow, as_csv, as_parquet, as_tar, as_zip, jsonl

from fz.data import TextDataModule
from fz.data.sources import decoding, documents
from fz.data.sources.source import Source
from fz.data.staged import staging
from fz.data.staged.draft import Draft
from fz.data.staged.store import StoreWriter
from fz.errors import FzError

TEXTS = [f"Tale {number}, é.\n" + "Of a cat. " * (1_200 if number % 100 == 7 else 9) + "End" for number in range(600)]
ROWS = [{"id": f"x{number}", "story": text if number % 50 else ""} for number, text in enumerate(TEXTS)]
SHARDS = {f"{start}.jsonl": jsonl(ROWS[start : start + 100]) for start in range(0, 600, 100)}
SOURCES = {
    "jsonl": {"a.jsonl": jsonl(ROWS)},
    "gzip": {"a.jsonl.gz": gzip.compress(jsonl(ROWS))},
    "json": {"a.json": json.dumps(ROWS).encode()},
    "csv": {"a.csv": as_csv(ROWS).decode().encode("cp1252")},
    "utf-16": {"a.csv": as_csv(ROWS).decode().encode("utf-16")},
    "markers": {"a.txt": "\r\n<|endoftext|>\r\n".join(TEXTS).encode("utf-8-sig")},
    "one text": {"a.txt": "\n".join(TEXTS * 3).encode()},
    "parquet": {"a.parquet": as_parquet(ROWS, 40)},
    "arrow": {"a.arrow": as_arrow(ROWS)},
    "folder": SHARDS,
    "archives": {"a.zip": as_zip(SHARDS), "b.tgz": as_tar(SHARDS, "gz")},
    "own splits": {"train.jsonl": jsonl(ROWS[:250]), "valid.jsonl": jsonl(ROWS[250:])},
}


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    monkeypatch.setattr("fz.data.sources.decoding.BLOCK_BYTES", 3_000)
    monkeypatch.setattr("fz.data.staged.store._BATCH_ROWS", 16)
    draw = random.Random(0)
    monkeypatch.setattr("fz.data.staged.draft.Draft.is_save_due", lambda self: draw.random() < 0.15)


def source_of(files, tmp_path, **settings):
    (tmp_path / "in").mkdir()
    for name, content in files.items():
        (tmp_path / "in" / name).write_bytes(content)
    return Source(source=str(tmp_path / "in"), cache_dir=str(tmp_path / "cache"), **settings)


def interrupt(source, num_segments):
    """Stage that many more segments, and stop as Ctrl-C does."""
    left, original = iter(range(num_segments)), StoreWriter.add_segment

    def add_segment(*arguments, **options):
        if next(left, None) is None:
            raise KeyboardInterrupt
        original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(StoreWriter, "add_segment", add_segment)
        with pytest.raises(KeyboardInterrupt):
            staging.stage(source)


def contents(corpus):
    return {path.name: path.read_bytes() for path in corpus.folder.iterdir()}


@pytest.mark.parametrize("name", SOURCES)
def test_an_interrupted_staging_ends_with_the_same_bytes(name, tmp_path, capsys):
    source = source_of(SOURCES[name], tmp_path)
    expected = staging.stage(replace(source, cache_dir=str(tmp_path / "other")))
    for _ in range(3):
        interrupt(source, len(expected.whole) * 3 // 10)
    assert contents(staging.stage(source)) == contents(expected)
    assert capsys.readouterr().err.count("Going on with") == 3


@pytest.mark.parametrize("cap", [{"max_chars": 90_000}, {"max_documents": 400}])
def test_a_cap_counts_what_earlier_jobs_staged(cap, tmp_path):
    source = source_of(SHARDS, tmp_path, file_seed=3, **cap)
    interrupt(source, 250)
    assert contents(staging.stage(source)) == contents(staging.stage(replace(source, cache_dir=str(tmp_path / "b"))))


@pytest.mark.parametrize("name", ["jsonl", "csv", "markers", "folder"])
def test_little_is_read_twice(name, tmp_path, monkeypatch):
    source, sizes, original = source_of(SOURCES[name], tmp_path), [], decoding.read_bytes

    def read_bytes(*arguments):
        for block in original(*arguments):
            sizes.append(len(block))
            yield block

    monkeypatch.setattr(decoding, "read_bytes", read_bytes)
    for _ in range(3):
        interrupt(source, 170)
    staging.stage(source)
    assert 1 <= sum(sizes) / sum(map(len, SOURCES[name].values())) < 1.5  # starting anew would make it 2.7


@pytest.mark.parametrize("name", ["text.arrow", "segments.bin", ".progress"])
def test_a_damaged_draft_is_not_trusted(name, tmp_path):
    source = source_of(SHARDS, tmp_path)
    interrupt(source, 300)
    (damaged,) = tmp_path.glob(f"cache/corpora/*/corpus/{name}")
    damaged.write_bytes(bytes(damaged.stat().st_size))  # as a machine that lost power may leave it
    assert list(staging.stage(source).documents()) == [row["story"] for row in ROWS if row["story"]]


def test_a_seed_draws_the_files_that_a_cap_takes(tmp_path):
    source = source_of(SHARDS, tmp_path, max_documents=1)
    assert "only 1 of 6 files, the first ones" in staging.stage(source).remarks[-1]
    firsts = [next(staging.stage(replace(source, file_seed=seed)).documents()) for seed in range(8)]
    assert 2 < len(set(firsts)) <= 6
    assert set(firsts) <= set(TEXTS[1::100])


def test_what_an_earlier_release_staged_serves_only_the_runs_that_began_on_it(tmp_path, monkeypatch):
    source = source_of({"a.jsonl": jsonl([{"id": "x1", "page": {"text": "The text."}}])}, tmp_path)
    with monkeypatch.context() as patch:
        patch.setitem(documents._ROW_READERS, ".jsonl", lambda entry, context: ["x1"])
        earlier = staging.stage(source, reading_version=1)
    assert list(staging.stage(source).documents()) == ["The text."]
    assert list(staging.stage_as_before(source, earlier.fingerprint).documents()) == ["x1"]
    other = replace(source, source=str(shutil.copytree(tmp_path / "in", tmp_path / "other")))
    assert staging.stage_as_before(other, earlier.fingerprint) is None
    (tmp_path / "in" / "a.jsonl").write_bytes(jsonl([{"text": "Edited since."}]))
    assert staging.stage_as_before(source, earlier.fingerprint) is None


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that this process reads."""
    names, original = [], decoding.read_bytes
    monkeypatch.setattr(
        decoding, "read_bytes", lambda entry, *more: names.append(entry.path.name) or original(entry, *more)
    )
    return names


def test_only_a_mended_or_changed_file_is_read_again(tmp_path, opened):
    source = source_of(SHARDS | {"500.jsonl": SHARDS["500.jsonl"] + b"{broken\n"}, tmp_path)
    with pytest.raises(FzError, match=r"500\.jsonl, line 101"):
        staging.stage(source)
    for name, content in (("500.jsonl", SHARDS["500.jsonl"]), ("200.jsonl", jsonl(ROWS[:7]))):
        (tmp_path / "in" / name).write_bytes(content)
        opened.clear()
        staged = staging.stage(source)
        assert set(opened) == {name}
        assert contents(staged) == contents(staging.stage(replace(source, cache_dir=str(tmp_path / name))))


@pytest.mark.parametrize("cap", [{}, {"max_chars": 15_000_000}])
def test_workers_share_the_files_and_give_the_same_corpus(cap, tmp_path, monkeypatch):
    monkeypatch.undo()  # a worker's store has the usual batches
    rows = [[{"text": f"{file} {row} " + "Of a cat. " * 99} for row in range(1_100)] for file in range(20)]
    source = source_of({f"{file:02}.jsonl": jsonl(own) for file, own in enumerate(rows)}, tmp_path, **cap)
    expected = contents(staging.stage(replace(source, cache_dir=str(tmp_path / "alone"))))
    take, copied = Draft.take, []

    def take_once_a_worker_has_begun(draft, file, stored=None):
        deadline = time.monotonic() + 60
        while not copied and not list(tmp_path.glob("cache/corpora/*/pieces/*")) and time.monotonic() < deadline:
            time.sleep(0.02)
        copied.append(bool(stored))
        return take(draft, file, stored)

    monkeypatch.setattr(Draft, "take", take_once_a_worker_has_begun)
    assert contents(staging.stage(source, workers=2)) == expected
    assert any(copied)
    assert [path.name for path in (tmp_path / "cache" / "corpora").glob(".*draft*")] == []


def test_a_run_of_release_0_2_resumes_on_its_rows_as_that_release_read_them(tmp_path, capsys):
    turns = [[{"role": "user", "content": f"Is {n} far? " * 9}] for n in range(200)]
    rows = [{"messages": [*own, {"role": "assistant", "reasoning_content": "I wonder."}]} for own in turns]
    source = source_of({"a.jsonl": jsonl(rows)}, tmp_path)
    (tmp_path / "bare.jsonl").write_bytes(jsonl([{"messages": own} for own in turns]))  # all that 0.2 kept
    shape = {"cache_dir": source.cache_dir, "context_length": 8, "global_batch_size": 1}
    state = TextDataModule(source=tmp_path / "bare.jsonl", **shape).state_dict()
    del state["reading_versions"]
    data = TextDataModule(source=source.source, **shape)
    data.load_state_dict(state)
    assert "I wonder" not in next(data.corpus.documents())
    assert "as fz 0.2 read it" in capsys.readouterr().err
    assert "I wonder" in next(TextDataModule(source=source.source, **shape).corpus.documents())
