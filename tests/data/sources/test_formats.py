"""Files as people save them."""

import gzip
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.errors import FzError

PROSE = "Café – s’il vous plaît.\nSecond line.\n"


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_read_alike(load, encoding, newline):
    stated = {"utf-8": None, "utf-8-sig": "cp1251", "utf-16": None}.get(encoding, encoding)  # a mark comes first
    assert list(load("a.txt", PROSE.replace("\n", newline).encode(encoding), encoding=stated).documents()) == [PROSE]


@pytest.mark.parametrize(("name", "layout"), [("a.txt", "{}"), ("a.csv", "text\n{}"), ("a.jsonl", '{{"text": "{}"}}')])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Привет", "cp1251"),
        ("롤은닷", "cp949"),
        ("řeka", "cp1250"),
        ("dışarı", "cp1254"),
        ("Café", "cp1252"),
        ("Café", "utf-16-le"),
    ],
)
def test_no_encoding_is_guessed(load, name, layout, text, encoding):
    content = layout.format(text).encode(encoding)
    with pytest.raises(FzError, match=f"{name}.*--encoding"):
        load(name, content)
    assert list(load(name, content, encoding=encoding).documents()) == [text]


def test_a_python_coding_line_is_obeyed(load):
    text = "# -*- coding: koi8-r -*-\nname = 'Привет'\n"
    assert list(load("a.py", text.encode("koi8-r")).documents()) == [text]


def test_text_is_staged_raw(load):
    assert list(load("a.txt", " e\u0301\u2028\x0c \n\n").documents()) == [" e\u0301\u2028\x0c \n\n"]


TWO_ROWS = {
    "plain.jsonl": '{"id": "x", "text": "a, b"}\n\n{"text": "007", "id": "y"}',
    "strings.jsonl": '"a, b"\n"007"\n',
    "only-string.jsonl": '{"n": 1, "story": "a, b"}\n{"n": 2, "story": null}\n{"n": 3, "story": "007"}\n',
    "array.jsonl": '[\n{"text": "a, b"},\n{"text": "007"}\n]\n',
    "lines.json": '{"text": "a, b"}\n{"text": "007"}\n',
    "indented.json": json.dumps([{"text": "a, b"}, {"text": "007"}], indent=0),
    "compact.json": '["a, b", "007"]',
    "wrapped.json": json.dumps({"version": "1", "data": [{"text": "a, b"}, {"text": "007"}]}, indent=1),
    "columns.json": '{"text": {"0": "a, b", "1": "007"}}',
    "plain.csv": 'id,text\n1,"a, b"\n2,007\n',
    "UPPER [1].CSV": '\ufeffID, TEXT\r\n1, "a, b"\r\n\r\n,\r\n2, 007\r\n',
    "semicolons.csv": "sep=;\nid;text\n1;a, b\n2;007\n",
    "title.csv": 'Stories, March\n\nid,text\n1,"a, b"\n2,007\n',
    "title-text.csv": 'Text,\nid,text\n1,"a, b"\n2,007\n',
    "one-column.csv": "story\na, b\n007\n",
    "one-column-title.csv": 'My stories\ntext\n"a, b"\n007\n',
    "plain.tsv": "text\tid\na, b\t1\n007\t2\n",
    "a.jsonl.gz": gzip.compress(b'{"text": "a, b"}\n') + gzip.compress(b'{"text": "007"}\n'),
    "a.CSV.zst": zstandard.compress(b'text\n"a, b"\n') + zstandard.compress(b"007\n"),
    "a.parquet": parquet(id=[1, 2, 3], story=["a, b", None, "007"]),
    "a.parquet.gz": gzip.compress(parquet(text=["a, b", "007"])),
}


@pytest.mark.parametrize("name", TWO_ROWS)
def test_each_layout_gives_the_same_rows(load, name):
    assert list(load(name, TWO_ROWS[name]).documents()) == ["a, b", "007"]


def test_cells_stay_text(load):
    corpus = load("a.csv", 'id,text\r\n1,NA\r\n2,null\r\n3,1e5\r\n4,"two\r\n""lines"""\r\n5,text\r\n')
    assert list(corpus.documents()) == ["NA", "null", "1e5", 'two\n"lines"', "text"]


def test_quotes_in_an_unquoted_tsv_are_text(load):
    assert list(load("a.tsv", 'id\ttext\n1\t"No," he said\n2\t"x\n').documents()) == ['"No," he said', '"x']


@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize("first", ["Plain", '"A ""quoted"" word"'])
def test_a_quoted_tsv_may_end_in_a_cell_of_several_lines(load, first, end):
    documents = load("a.tsv", f'text\tid\n{first}\t1\n"Two\nlines"\t2{end}').documents()
    assert list(documents) == [first.replace('""', "'").strip('"').replace("'", '"'), "Two\nlines"]


def test_one_broken_row_does_not_leave_the_quoting_in_the_others(load):
    with pytest.raises(FzError, match="line 3: a quote"):
        load("a.tsv", 'text\tid\n"A ""quoted"" word"\t1\n"No," he said\t2\n')


def test_a_column_that_no_file_can_have_is_refused(load):
    with pytest.raises(FzError, match="holds no table, so it has no column 'body'"):
        load("a.txt", PROSE, column="body")


def test_a_json_array_is_read_across_blocks(load):
    texts = [f"{number} é" + "x" * 700_000 for number in range(5)]
    assert list(load("a.json", json.dumps([{"text": text} for text in texts])).documents()) == texts


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "title,story\nA,code\n"),
        ("b.csv", "Stories\ntitle;story\nA;code\n"),
        ("a.jsonl", '{"title": "A", "story": "code"}'),
        ("a.parquet", parquet(title=["A"], story=["code"])),
    ],
    ids=lambda value: value if len(value) < 10 else "",
)
def test_an_unclear_column_is_asked_for(load, name, content):
    with pytest.raises(FzError, match=r"'title', 'story'.*--column"):
        load(name, content)
    with pytest.raises(FzError, match=r"no column 'tale'.*'title', 'story'"):
        load(name, content, column="tale")
    assert list(load(name, content, column="Story").documents()) == ["code"]


def test_a_first_row_of_data_is_not_taken_for_a_header(load):
    with pytest.raises(FzError, match="needs a header row"):
        load("a.csv", "It was a dark night.\nThen it rained.\n")


BROKEN_THIRD_LINES = {
    "syntax.jsonl": b'{"text": ',
    "missing.jsonl": b'{"id": 1}',
    "number.jsonl": b'{"text": 7}',
    "list.jsonl": b"[1]",
    "surrogate.jsonl": b'{"text": "\\ud800"}',
    "bytes.jsonl": b'{"text": "\x81"}',
    "nested.jsonl": b'{"text": "x", "a": ' + b"[" * 201 + b"]" * 201 + b"}",
    "bottomless.jsonl": b"[" * 100_000,
    "long.csv": b"2,a,b",
    "short.csv": b"2",
    "quote.csv": b'2,"open',
}


@pytest.mark.parametrize("name", BROKEN_THIRD_LINES)
def test_a_broken_row_is_located_or_else_counted(load, name):
    around = b"id,text\n1,a\n%s\n3,b\n" if name.endswith("csv") else b'{"text": "a"}\n\n%s\n{"text": "b"}\n'
    content = around % BROKEN_THIRD_LINES[name]
    with pytest.raises(FzError, match=f"{name}, line 3: .*skip_broken"):
        load(name, content)
    corpus = load(name, content, skip_broken=True)
    assert list(corpus.documents()) == ["a", "b"]
    assert corpus.remarks[0].startswith("Skipped broken rows: 1 ")


def test_a_broken_first_row_can_be_skipped(load):
    assert list(load("a.jsonl", '{"te\n{"text": "a"}\n', skip_broken=True).documents()) == ["a"]


def test_broken_json_is_located(load):
    with pytest.raises(FzError, match=r"a\.json, line 3: not valid JSON"):
        load("a.json", '[\n {"text": "a"},\n {"text" "b"}\n]')


def test_a_file_that_breaks_late_is_skipped_whole(load, tmp_path):
    with pytest.raises(FzError, match="line 500001"):
        load("late.txt", "é\n".encode() * 500_000 + b"\xff")
    (tmp_path / "good.txt").write_text("good")
    assert list(stage(Source(source=str(tmp_path), skip_broken=True)).documents()) == ["good"]


@pytest.mark.parametrize("name", ["a.jsonl.gz", "a.CSV.zst", "a.parquet"])
def test_a_truncated_file_is_refused(load, name):
    with pytest.raises(FzError, match="Get a new copy"):
        load(name, TWO_ROWS[name][:-3])


def test_a_binary_file_is_refused_but_a_stray_nul_is_text(load):
    with pytest.raises(FzError, match="binary"):
        load("a.txt", bytes(range(256)))
    assert list(load("a.txt", PROSE + "\0").documents()) == [PROSE + "\0"]


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress], ids=["gzip", "zstd"])
def test_a_decompression_bomb_is_refused(load, compress, monkeypatch):
    monkeypatch.setattr("fz.data.sources.context.FREE_EXPANSION_BYTES", 1_000_000)
    with pytest.raises(FzError, match="limit on decompression"):
        load("a.txt.gz", compress(b"a" * 5_000_000))


def test_the_row_limit_does_not_apply_to_a_text_file(load, monkeypatch):
    monkeypatch.setattr("fz.data.sources.decoding.MAX_ROW_CHARS", 1_000)
    content = json.dumps({"text": "a" * 2_000})
    with pytest.raises(FzError, match="line 1: a row is longer than the limit of 1,000"):
        load("a.jsonl", content)
    assert list(load("a.txt", content).documents()) == [content]
