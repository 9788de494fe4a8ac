"""The real `datasets` code, against a loopback server that is laid out as the hub is."""

import hashlib
import io
import json
import random
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qs, unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from made_up_files import as_parquet, jsonl

from fz.data.sources.context import Entry
from fz.data.sources.documents import join_articles
from fz.data.sources.hub import check_cost
from fz.data.sources.hub_client import asked_wait
from fz.data.sources.listing import SplitFiles
from fz.data.sources.source import HUB_DATASETS, Source
from fz.data.staged.staging import stage
from fz.errors import FzError

COMMIT = "a" * 40


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, row_group_size=500)
    return file.getvalue()


def card(configs):
    listed = [
        {"config_name": name, "data_files": [{"split": s, "path": path} for s, path in splits.items()]}
        for name, splits in configs.items()
    ]
    return f"---\nconfigs: {json.dumps(listed)}\n---\n".encode()


PAGES = [
    {"url": f"https://example.org/{n}", "page": {"text": random.Random(n).randbytes(900).hex(" ", 3)}}
    for n in range(1230)
]
WIKI_SPLITS = ("test", "train", "validation")
REPOSITORIES = {
    "HuggingFaceFW/fineweb-edu": {
        "README.md": card({"default": {"train": "data/*/*"}, "sample-10BT": {"train": "sample/10BT/*"}}),
        "data/2024/0.parquet": parquet(text=["not in the sample"], id=["x"]),
        "sample/10BT/000.parquet": parquet(id=["x"] * 20_000, text=[f"page {n}" for n in range(20_000)]),
    },
    "codeparrot/github-code": {
        "github-code.py": b"raise SystemExit('a loading script')",
        "data/train-00000-of-01126.parquet": parquet(content=["a = 1", "int b;"], path=["a.py", "b.c"]),
        "data/train-00001-of-01126.parquet": parquet(content=["c = 3", "d"], path=["x/c.py", "d.pyx"]),
    },
    "Salesforce/wikitext": {
        "README.md": card(
            {
                name: {split: f"{name}/{split}-*" for split in WIKI_SPLITS}
                for name in ("wikitext-2-raw-v1", "wikitext-103-raw-v1")
            }
        ),
        **{
            f"wikitext-{size}-raw-v1/{split}-00000-of-00001.parquet": parquet(
                text=["", f" = {split} {size} = \n", "", " Body . \n"]
            )
            for size in (2, 103)
            for split in WIKI_SPLITS
        },
    },
    "flytech/python-codes-25k": {
        "README.md": b"Snippets",
        "python-codes-25k.json": b'[{"text": "one"}, {"text": "two"}]',
        "python-codes-25k.jsonl": b'{"output": "x", "text": "one"}\n{"output": "y", "text": "two"}\n',
    },
    "someone/chats": {
        "train.jsonl": jsonl([{"id": "c-1", "messages": [{"role": "user", "content": "Hello there"}]}]),
        "validation.jsonl": jsonl([{"id": "c-2", "messages": [{"role": "user", "content": "Bye now"}]}]),
    },
    "someone/lines": {"train.txt": b"one\ntwo\n"},
    "someone/headless": {
        "README.md": b"---\nconfigs: [{config_name: default, data_files: a.csv, column_names: [id, text]}]\n---\n",
        "a.csv": b"1,first row\n2,second row\n",
    },
    "someone/pages": {
        **{f"data/train-{n}.parquet": as_parquet(PAGES[n * 150 : n * 150 + 150], 30) for n in range(8)},
        "data/validation-0.parquet": as_parquet(PAGES[1200:]),
    },
    "someone/poems": {"README.md": b"Poems", "train.parquet": parquet(title=["A"], verse=["Roses"])},
}


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        self.server.num_requests += 1
        match self.server.fault(self.server.num_requests):
            case "drop":
                return self.connection.close()
            case int(status):
                return self.reply(status, b"", {"Retry-After": self.server.retry_after})
        match = re.fullmatch(r"(?:/api)?/datasets/([^/]+/[^/]+)(?:/([\w-]+)/[^/]+/?(.*))?", unquote(url.path))
        if not match or match[1] not in REPOSITORIES:
            return self.reply(404, b"", {"X-Error-Code": "RepoNotFound"})
        repository, action, path = match.groups()
        files = REPOSITORIES[repository]
        folders = {name[: slash.start()] for name in files for slash in re.finditer("/", name)}
        if action == "resolve" and path in files:
            return self.send_file(files[path])
        if action == "paths-info":
            names = [name for name in parse_qs(body)["paths"] if name in {*files, *folders}]
        elif action == "tree" and (not path or path in folders):
            deep = "recursive=true" in url.query.lower()
            below = [name for name in sorted({*files, *folders}) if name.startswith(path and f"{path}/")]
            names = [name for name in below if deep or name.rpartition("/")[0] == path]
        elif action in (None, "revision"):
            return self.reply(200, json.dumps({"id": repository, "sha": COMMIT}).encode())
        else:
            return self.reply(404, b"", {"X-Error-Code": "EntryNotFound"})
        kinds = {name: "file" if name in files else "directory" for name in names}
        entries = [{"type": kinds[n], "path": n, "oid": COMMIT, "size": len(files.get(n, ""))} for n in names]
        return self.reply(200, json.dumps(entries).encode())

    do_HEAD = do_POST = do_GET

    def send_file(self, data):
        headers = {"ETag": f'"{hashlib.sha1(data).hexdigest()}"'}
        if span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            return self.reply(206, data[int(span[1]) : int(span[2]) + 1], headers)
        return self.reply(200, data, headers)

    def reply(self, status, body, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "X-Repo-Commit": COMMIT, **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.server.num_bytes += len(body)
            self.wfile.write(body)

    def log_message(self, *arguments):
        """Keep the test output clean."""


@pytest.fixture(autouse=True)
def closed_port(monkeypatch, tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{unused.getsockname()[1]}")
        monkeypatch.setenv("HF_HOME", str(tmp_path / "hf"))
        monkeypatch.setenv("FZ_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
        monkeypatch.setenv("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for name in ("HF_HUB_OFFLINE", "HF_DATASETS_OFFLINE", "TRANSFORMERS_OFFLINE"):
            monkeypatch.delenv(name, raising=False)
        yield


@pytest.fixture
def hub(closed_port, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        server.fault, server.retry_after, server.num_requests, server.num_bytes = lambda number: None, 0, 0, 0
        yield server
        server.shutdown()


def test_a_capped_stream_exits_cleanly_and_is_then_read_offline(hub, monkeypatch):
    command = [sys.executable, "-m", "fz", "corpus", "fineweb-edu", "--max_documents", "2", "--dump"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (0, '{"text": "page 0"}\n{"text": "page 1"}\n')
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    assert list(stage(Source(source="fineweb-edu", max_documents=2)).documents()) == ["page 0", "page 1"]


def test_github_code_keeps_python_files_and_ignores_the_loading_script(hub):
    corpus = stage(Source(source="github-code-python"))
    assert list(corpus.documents()) == ["a = 1", "c = 3"]
    assert corpus.is_python


def test_wikitext_has_articles_and_its_own_validation(hub):
    corpus = stage(Source(source="wikitext", subset="wikitext-103-raw-v1"))
    assert list(corpus.train.documents()) == [" = train 103 = \n\n Body . \n"]
    assert list(corpus.validation.documents()) == [" = validation 103 = \n\n Body . \n"]


def test_python_codes_reads_each_row_once(hub):
    assert list(stage(Source(source="python-codes")).documents()) == ["one", "two"]


def test_any_dataset_asks_for_an_unclear_column(hub):
    with pytest.raises(FzError, match="'title', 'verse'"):
        stage(Source(source="someone/poems"))
    poems = stage(Source(source="hf:someone/poems", column="verse"))
    assert (list(poems.documents()), poems.has_own_validation) == (["Roses"], False)


def test_an_unknown_subset_is_refused_with_the_choices(hub):
    with pytest.raises(FzError, match="wikitext-2-raw-v1"):
        stage(Source(source="wikitext", subset="large"))


def test_a_name_that_is_neither_a_path_nor_a_dataset_is_reported_as_both(hub):
    with pytest.raises(FzError, match=r"^No such file or folder: dta/stories.*hub has no dataset"):
        stage(Source(source="dta/stories"))


def test_no_network_names_the_offline_choices():
    with pytest.raises(FzError, match=r"^Cannot reach.*python-stdlib, or a local file"):
        stage(Source(source="fineweb-edu"))


def test_offline_mode_is_named(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    with pytest.raises(FzError, match="offline mode is on"):
        stage(Source(source="wikitext"))


def test_only_a_title_between_blank_lines_opens_an_article():
    rows = ["", " = A = \n", "", " = = Part = = \n", "", " = Wins = \n", " x \n", "", " = B = \n", "", " y \n"]
    assert list(join_articles(rows)) == [" = A = \n\n = = Part = = \n\n = Wins = \n x \n\n", " = B = \n\n y \n"]


def test_shapes_and_text_files_are_read_as_they_are_on_disk(hub):
    assert list(stage(Source(source="someone/chats")).documents()) == ["user: Hello there", "user: Bye now"]
    assert list(stage(Source(source="someone/lines")).documents()) == ["one", "two"]


def test_a_dataset_with_reading_options_is_left_to_datasets(hub):
    assert list(stage(Source(source="someone/headless")).documents()) == ["first row", "second row"]


def assert_has_the_pages(corpus):
    assert list(corpus.documents()) == [row["page"]["text"] for row in PAGES]
    assert (corpus.has_own_validation, corpus.validation.num_documents) == (True, 30)


def test_one_failure_in_five_changes_nothing(hub, capsys, monkeypatch):
    monkeypatch.setattr("fz.data.sources.hub_client.FIRST_WAIT_SECONDS", 0.001)
    hub.fault = lambda number: [503, 429, "drop", 502][number // 5 % 4] if number % 5 == 1 else None
    assert_has_the_pages(stage(Source(source="someone/pages")))
    assert capsys.readouterr().err.count("The hub failed") == (hub.num_requests + 4) // 5 > 8


def test_three_kills_change_nothing_and_little_is_downloaded_twice(hub):
    total = sum(map(len, REPOSITORIES["someone/pages"].values()))
    for quarter, number in enumerate([signal.SIGKILL, signal.SIGTERM, signal.SIGKILL], 1):
        with subprocess.Popen([sys.executable, "-m", "fz", "corpus", "someone/pages"]) as job:

            def kill_later(_, job=job, number=number, limit=total * quarter / 4):
                time.sleep(0.03)
                if hub.num_bytes > limit:
                    job.send_signal(number)
                    job.wait()
                    return "drop"

            hub.fault = kill_later
            assert job.wait() != 0
    hub.fault = lambda number: None
    assert_has_the_pages(stage(Source(source="someone/pages")))
    assert hub.num_bytes < 1.75 * total  # starting anew would make it 2.5


def test_a_lasting_outage_heeds_retry_after_and_keeps_what_was_staged(hub, monkeypatch, tmp_path):
    waits = []
    monkeypatch.setattr("fz.data.sources.hub_client.time", SimpleNamespace(sleep=waits.append))
    hub.retry_after, hub.fault = 7, lambda number: 429 if hub.num_bytes > 1_000_000 else None
    with pytest.raises(FzError, match=r"keeps failing \(429 Too Many Requests\).*is kept"):
        stage(Source(source="someone/pages"))
    assert waits == [7, 7, 7, 7, 8, 16, 32, 60, 60, 60, 60]
    hub.fault = lambda number: None
    assert_has_the_pages(stage(Source(source="someone/pages")))
    in_two_jobs, hub.num_bytes = hub.num_bytes, 0
    stage(Source(source="someone/pages", cache_dir=str(tmp_path / "other")))
    assert in_two_jobs < hub.num_bytes + 500_000  # one file; starting anew would add a million


def test_workers_share_a_dataset(hub):
    assert_has_the_pages(stage(Source(source="someone/pages"), workers=2))


def test_a_wait_may_be_asked_for_by_date_or_by_rate_limit():
    assert asked_wait({"Retry-After": formatdate(time.time() + 100, usegmt=True)}) == pytest.approx(100, abs=5)
    assert asked_wait({"RateLimit": '"api";r=0;t=55'}) == 55
    assert asked_wait({"Retry-After": "soon", "RateLimit": '"api";r=9;t=55'}) is None


def test_the_download_is_stated_and_the_free_disk_checked_first(capsys, monkeypatch, tmp_path):
    files = SplitFiles([Entry(tmp_path, 300_000_000, None)] * 1126, [])
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=4e9))
    with pytest.raises(FzError, match=r"needs about 5 GB in the cache, but only 4 GB are free"):
        check_cost(HUB_DATASETS["github-code-python"], files, 5_000_000_000, 0, tmp_path)
    assert "download about 29 GB" in capsys.readouterr().err
    check_cost(HUB_DATASETS["github-code-python"], files, 5_000_000_000, 2_000_000_000, tmp_path)
