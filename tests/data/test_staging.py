"""From a source's name to its split: paths, caps, the hold-out and the cache."""

import json
import multiprocessing
import os
import pickle
import random
import signal
import subprocess
import sys
import tracemalloc
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pytest
from made_up_files import as_zip, jsonl

from fz.data import TextDataModule
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.errors import FzError


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FZ_CACHE_DIR", str(tmp_path / "cache"))


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def staged(texts, name="rows.jsonl", **settings):
    write({name: "".join(json.dumps({"text": text}) + "\n" for text in texts)})
    return stage(Source(source=name, **settings))


def read(source, **settings):
    return list(stage(Source(source=source, **settings)).documents())


def book(num_lines, label="line"):
    return "".join(f"{label} {number:06} is here\n" for number in range(num_lines))


ROWS = [f"row {number:03}" for number in range(200)]


def test_the_standard_library_is_python_without_its_tests():
    corpus = stage(Source())
    assert (corpus.name, corpus.is_python) == ("python-stdlib", True)
    assert 8e6 < corpus.train.num_chars < 16e6
    assert 0.05 <= corpus.validation.num_chars / corpus.train.num_chars < 0.07


def test_a_folder_is_read_in_order_without_hidden_binary_or_stray_files():
    write({"src/b.py": "second = 2  # long enough to outweigh the table", "src/a/z.md": "first"})
    write({"src/.git/HEAD": "no", "src/.env": "no", "src/logo.png": b"\x89PNG\0", "src/empty.py": ""})
    write({"src/package.json": '{"name": "a", "main": "b"}'})
    Path("src/loop").symlink_to(".")
    corpus = stage(Source(source="src", cache_dir="src/cache"))
    assert [text[:6] for text in corpus.documents()] == ["first", "second"]
    assert [remark.partition(" (")[0] for remark in corpus.remarks] == [
        "Skipped empty documents: 1",
        "Skipped binary files: 1",
        "Skipped tables with no clear text column: 1",
    ]
    assert stage(Source(source="src", cache_dir="src/cache")).folder == corpus.folder


def test_globs_and_brackets_mean_the_same_from_another_folder(monkeypatch):
    write({"my [x]/a [1].txt": "a", "my [x]/sub/b.txt": "b", "my [x]/c.md": "c"})
    monkeypatch.chdir("my [x]")
    pattern, literal = (Source(source=name).absolute_source() for name in ("**/*.txt", "a [1].txt"))
    monkeypatch.chdir("..")
    assert (read(pattern), read(literal), read("my [x]/*.md")) == (["a", "b"], ["a"], ["c"])


@pytest.mark.parametrize("name", ["data/storys", "dta/stories.txt", "./x", "/no/such", "*.csv", "wikitxt"])
def test_a_mistyped_path_is_not_a_hub_problem(name):
    write({"data/stories": "a"})
    assert Source(source=name).is_local()
    with pytest.raises(FzError, match=r"^No such file or folder"):
        read(name)


def test_an_empty_source_is_refused_and_leaves_no_corpus():
    write({"blank.txt": " \n\n", "hidden/.a": "a"})
    with pytest.raises(FzError, match="holds no text"):
        read("blank.txt")
    with pytest.raises(FzError, match="holds no regular file"):
        read("hidden")
    assert not list(Path("cache").rglob("corpus.json"))


@pytest.mark.parametrize(
    "setting",
    [{"source": " "}, {"max_chars": 0}, {"max_documents": -1}, {"validation_fraction": 1}, {"encoding": "hex"}],
)
def test_a_bad_setting_is_refused_by_name(setting):
    with pytest.raises(FzError, match=next(iter(setting))):
        Source(**setting)


def test_caps_stop_the_reading():
    write({"a.jsonl": '{"text": "one"}\n{"text": "two\\nthree"}\nbroken'})
    assert read("a.jsonl", max_documents=2) == ["one", "two\nthree"]
    assert read("a.jsonl", max_chars=9) == ["one", "two\n"]


def test_the_split_has_the_asked_share_and_ignores_order_and_path():
    corpus = staged(ROWS, validation_fraction=0.1)
    assert (corpus.train.num_documents, corpus.validation.num_documents) == (180, 20)
    assert (corpus.train.num_chars, corpus.validation.num_chars) == (1260, 140)
    shuffled = staged(random.Random(0).sample(ROWS, 200), "shuffled.jsonl", validation_fraction=0.1)
    assert list(shuffled.validation.documents()) == list(corpus.validation.documents())
    assert staged(ROWS, "copy.jsonl", validation_fraction=0.1).fingerprint == corpus.fingerprint
    assert staged(ROWS, validation_fraction=0.2).fingerprint != corpus.fingerprint


def test_no_duplicate_is_on_both_sides():
    texts = [f"é {row}" for row in ROWS] + [book(3000, "é")]
    corpus = staged(texts + [unicodedata.normalize("NFD", text) for text in texts], validation_fraction=0.01)
    train, validation = (
        {line for text in split.documents() for line in unicodedata.normalize("NFC", text).splitlines()}
        for split in (corpus.train, corpus.validation)
    )
    assert validation
    assert not train & validation


@pytest.mark.parametrize("fraction", [0.001, 0.5, 0.999])
def test_two_distinct_texts_fill_both_sides(fraction):
    corpus = staged(["a"] * 9 + ["b"], validation_fraction=fraction)
    assert sorted(list(split.documents()) for split in (corpus.train, corpus.validation)) == [["a"] * 9, ["b"]]


def test_validation_is_more_than_a_scrap():
    corpus = staged(["tiny", *(row * 100 for row in ROWS[:10])])
    assert corpus.validation.num_chars == 704


def test_a_corpus_too_small_to_split_still_stages():
    corpus = staged(["same", "same"])
    assert (list(corpus.train.documents()), list(corpus.validation.documents())) == (["same"] * 2, [])


@pytest.mark.parametrize("others", [[], ROWS[:5]], ids=["alone", "among small ones"])
def test_one_long_document_is_held_out_in_parts(others):
    text = book(20_000)
    corpus = staged([text, *others])
    assert list(corpus.documents()) == [text, *others]
    assert 20_000 <= corpus.validation.num_chars <= 25_000
    parts = [*corpus.train.documents(), *corpus.validation.documents()]
    assert "".join(sorted(parts)) == text + "".join(others)


@pytest.mark.parametrize(
    ("train", "validation", "unread"),
    [
        ("train-0.txt train-1.txt", "valid.txt", "test.txt"),
        ("train.jsonl", "", "test.jsonl"),
        ("train.jsonl extra.jsonl", "dev.jsonl", "test_matched.jsonl"),
        ("data.jsonl", "", "wiki-2-test.jsonl"),
        ("validation.jsonl", "", "test-00000-of-00001.jsonl"),
        ("train/a.md train/b.md", "", "test/a.md"),
        ("wiki.train.raw", "", "wiki.test.raw"),
        ("notes.txt", "", "test.txt"),
        ("train.py validation.py test.py test_a.py test/b.py", "", ""),
        ("blood_test.txt test_cricket.txt contest.jsonl", "", ""),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
def test_names_decide_the_splits_and_a_test_split_is_never_read(train, validation, unread, packed):
    names = f"{train} {validation} {unread}".split()
    files = {name: (json.dumps({"text": name}) if name.endswith("jsonl") else name).encode() for name in names}
    write({"d.zip": as_zip(files)} if packed else {f"d/{name}": content for name, content in files.items()})
    corpus = stage(Source(source="d.zip" if packed else "d"))
    assert sorted(corpus.documents()) == sorted(f"{train} {validation}".split())
    assert (list(corpus.validation.documents()) if corpus.has_own_validation else []) == validation.split()
    assert any("Skipped files outside" in remark for remark in corpus.remarks) == bool(unread)


def test_an_archive_in_a_folder_keeps_its_test_split_back_too():
    write({"d/a.txt": "a", "d/more.zip": as_zip({"train.jsonl": b'{"text": "b"}', "test.jsonl": b'{"text": "c"}'})})
    assert read("d") == ["a", "b"]


def test_a_folder_with_only_a_test_split_can_be_read_but_not_trained_on():
    write({"d/test.jsonl": jsonl([{"text": row} for row in ROWS]), "d/README.md": "About it"})
    assert read("d") == ROWS
    with pytest.raises(FzError, match="only a test split"):
        _ = TextDataModule(source="d", context_length=8).corpus
    assert TextDataModule(source="d/test.jsonl", context_length=8).corpus.num_documents == 200


def test_a_prefix_of_a_split_is_a_sample_cut_at_a_line_end():
    train = staged([f"{row}\nand more\n" for row in ROWS]).train
    everything = list(train.documents())
    assert everything != sorted(everything)
    assert list(train.documents(2 * 17 + 10)) == [*everything[:2], everything[2][:8]]
    assert list(train.documents(2 * 17)) == everything[:2]
    assert list(train.documents(2)) == ["ro"]


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("def f{0}(x):\n    return x\n", True),
        pytest.param(
            'def f{0}(x):\n    """\n' + "    It is explained at length.\n" * 600 + '    """\n', True, id="long"
        ),
        pytest.param("Story {0} goes on.\n" * 900, False, id="long story"),
        ("Story {0} ends.", False),
        ("word{0}", False),
        ("[{0}]", False),
    ],
)
def test_python_is_recognised_by_its_content(pattern, expected):
    assert staged([pattern.format(number) for number in range(9)]).is_python is expected


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_split_travels_to_a_worker_as_a_path(method):
    train = staged([book(20_000)]).train
    expected = train.read_part(0, 9000, 9100)
    assert len(pickle.dumps(train)) < 1_000
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply(train.read_part, (0, 9000, 9100)) == expected


def test_the_cache_is_reused_until_a_file_changes(capsys):
    @dataclass(frozen=True, kw_only=True)
    class Training(Source):
        vocab_size: int = 300

    write({"a.txt": "old"})
    assert read("a.txt") == ["old"]
    stage(Training(source=os.path.abspath("a.txt")))
    assert capsys.readouterr().err.count("Staging") == 1
    write({"a.txt": "newer"})
    assert read("a.txt") == ["newer"]


def test_a_partly_purged_cache_is_staged_again():
    next(staged(ROWS).folder.parent.glob("*.arrow")).unlink()
    assert read("rows.jsonl") == ROWS


def test_an_unusable_cache_is_reported():
    write({"a.txt": "a"})
    with pytest.raises(FzError, match="cache_dir"):
        read("a.txt", cache_dir="a.txt")


def test_concurrent_jobs_stage_once(capsys):
    write({"a.txt": book(100_000)})
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(read, ["a.txt"] * 3)) == [[book(100_000)]] * 3
    assert capsys.readouterr().err.count("Staging a:") == 1


def test_a_killed_job_does_not_hinder_the_next():
    write({"a.txt": book(1_000)})
    script = (
        "import os, fz.data.staged.staging as s\n"
        "s.write_splits = lambda *arguments: os.kill(os.getpid(), 9)\n"
        "s.stage(s.Source(source='a.txt'))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert read("a.txt") == [book(1_000)]
    assert not list(Path("cache/corpora").glob("*/.*"))


@pytest.mark.parametrize(
    ("name", "opening", "row", "closing"),
    [
        ("a.txt", "", "{}\n", ""),
        ("a.csv", "id,text\n", "1,{}\n", ""),
        ("a.jsonl", "", '{{"text": "{}"}}\n', ""),
        ("a.json", "[", '"{}",', '"end"]'),
    ],
    ids=["txt", "csv", "jsonl", "json"],
)
def test_a_large_file_is_never_held_in_memory(name, opening, row, closing):
    with open(name, "w") as file:
        file.write(opening)
        file.writelines(row.format(f"{number:09} " * 2_000) for number in range(2_000))
        file.write(closing)
    tracemalloc.start()
    try:
        train = stage(Source(source=name)).train
        assert sum(map(len, train.documents())) > 37_000_000
        assert tracemalloc.get_traced_memory()[1] < 25_000_000
    finally:
        tracemalloc.stop()
