"""Archives read as folders, and folders that `datasets` saved."""

import bz2
import gzip
import json
import lzma
import os
import subprocess
import sys
import tarfile
from functools import partial

import pytest
import zstandard
from made_up_files import as_parquet, as_tar, as_zip, jsonl

from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.errors import FzError

PACKERS = {
    "a.zip": as_zip,
    "a.tar": as_tar,
    "a.TAR.GZ": partial(as_tar, compression="gz"),
    "a.tgz": partial(as_tar, compression="gz"),
    "a.tar.xz": partial(as_tar, compression="xz"),
    "a.tar.bz2": partial(as_tar, compression="bz2"),
    "a.tar.zst": lambda files: zstandard.compress(as_tar(files)),
}
FILES = {
    "./d/a.txt": "é one\r\n".encode("utf-16"),
    "d/b.jsonl.xz": lzma.compress(jsonl([{"text": "two"}])),
    "d/c.csv.bz2": bz2.compress(b"text\nthree\n"),
    "d/d.parquet": as_parquet([{"text": "four"}]),
    "d/e.png": b"\x89PNG\0",
    "d/f.zip": as_zip({"a.txt": "no"}),
    "d/.git/HEAD": b"no",
    "__MACOSX/d/a.txt": b"no",
}


@pytest.mark.parametrize("name", PACKERS)
def test_an_archive_reads_as_its_folder_does(load, name, tmp_path):
    corpus = load(name, PACKERS[name](FILES), skip_broken=True)
    assert list(corpus.documents()) == ["é one\n", "two", "three", "four"]
    assert [remark.partition(":")[0] for remark in corpus.remarks] == [
        "Skipped binary files",
        "Skipped archives within archives",
    ]
    (tmp_path / "z.txt").write_text("five")
    assert list(stage(Source(source=str(tmp_path))).documents())[3:] == ["four", "five"]


@pytest.mark.parametrize("name", ["a.zip", "a.tgz"])
def test_an_archive_keeps_its_own_splits(load, name):
    corpus = load(name, PACKERS[name]({"d/valid.txt": b"b", "d/test.txt": b"c", "d/train.txt": b"a"}))
    assert (list(corpus.train.documents()), list(corpus.validation.documents())) == (["a"], ["b"])


def test_nothing_is_written_outside_the_cache_and_no_link_is_followed(load, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "no such folder"))
    (tmp_path / "elsewhere.txt").write_text("no")
    files = {"../up.parquet": as_parquet([{"text": "a"}]), str(tmp_path / "abs.txt"): b"b", "d/link.txt": None}
    assert list(load("a.tar", as_tar(files)).documents()) == ["a", "b"]
    assert sorted(os.listdir(tmp_path)) == ["a.tar", "elsewhere.txt"]


@pytest.mark.parametrize("name", PACKERS)
def test_a_cut_archive_is_refused(load, name):
    content = PACKERS[name]({"a.txt": b"one", "b.txt": b"two"})
    with pytest.raises(FzError, match=r"damaged archive.*Get a new copy"):
        load(name, content[:1024] if name == "a.tar" else content[:-5])


def test_a_tar_is_read_a_few_times_however_many_files_it_has(load, monkeypatch):
    readings = []
    start = gzip._GzipReader._init_read  # at each start and each end of a reading
    monkeypatch.setattr(gzip._GzipReader, "_init_read", lambda reader: readings.append(1) or start(reader))
    files = {f"{number % 7}/{number}.txt": b"%d" % number for number in range(300)}
    assert load("a.tgz", as_tar(files, "gz"), skip_broken=True).num_documents == 300
    assert 0 < len(readings) <= 8


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("a.txt.xz", lambda text: lzma.compress(text * 20, preset=0)),
        ("a.txt.bz2", lambda text: bz2.compress(text) * 20),
        ("a.zip", lambda text: as_zip({f"{number}.txt": text for number in range(20)})),
        ("a.tgz", lambda text: as_tar({f"{number}.txt": text for number in range(20)}, "gz")),
        ("twice.zip", lambda text: as_zip({f"{number}.txt.gz": gzip.compress(text) for number in range(20)})),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_limit_on_decompression_holds_for_all_members_together(load, monkeypatch, name, pack):
    monkeypatch.setattr("fz.data.sources.context.FREE_EXPANSION_BYTES", 1_000_000)
    with pytest.raises(FzError, match="limit on decompression"):
        load(name, pack(b"a" * 300_000), skip_broken=True)


def test_a_member_that_is_declared_too_large_is_refused_unread(load):
    info = tarfile.TarInfo("a.txt")
    info.size = 8_000_000_000
    with pytest.raises(FzError, match="limit on decompression"):
        load("a.tgz", gzip.compress(info.tobuf()))


SAVE = """
from datasets import Dataset, DatasetDict
def rows(name): return Dataset.from_dict({"id": ["a1", "a2"], "story": [f"{name} one", f"{name} two"]})
rows("only").save_to_disk("plain", num_shards=2)
DatasetDict({name: rows(name) for name in ("train", "validation", "test")}).save_to_disk("three")
DatasetDict({name: rows(name) for name in ("train", "test")}).save_to_disk("two")
"""


def test_a_folder_from_save_to_disk_gives_its_rows_and_splits(tmp_path, load):
    subprocess.run([sys.executable, "-c", SAVE], cwd=tmp_path, env=os.environ | {"USE_TORCH": "0"}, check=True)
    (tmp_path / "plain" / "cache-1.arrow").write_text("left by `map`")
    plain, two, three = (stage(Source(source=str(tmp_path / name))) for name in ("plain", "two", "three"))
    assert list(plain.documents()) == ["only one", "only two"]
    assert list(two.documents()) == ["train one", "train two"]
    assert sorted(three.validation.documents()) == ["validation one", "validation two"]
    files = {str(path.relative_to(tmp_path)): path.read_bytes() for path in tmp_path.glob("three/**/*.*")}
    assert load("three.zip", as_zip(files)).fingerprint == three.fingerprint

    last = json.loads((tmp_path / "plain" / "state.json").read_text())["_data_files"][-1]["filename"]
    (tmp_path / "plain" / last).unlink()
    with pytest.raises(FzError, match=f"lacks its file {last}"):
        stage(Source(source=str(tmp_path / "plain")))
