"""Which part of a row is its text, in every format of table."""

import gzip
import io
import json
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from made_up_files import as_arrow, as_csv, as_parquet, jsonl

from fz.errors import FzError

FORMATS = {
    "a.jsonl": jsonl,
    "a.json": lambda rows: json.dumps(rows, indent=1),
    "wrapped.json": lambda rows: json.dumps({"version": "v1", "data": rows}),
    "windows.JSONL": lambda rows: jsonl(rows).decode().replace("\n", "\r\n").encode("utf-16"),
    "a.csv": as_csv,
    "pandas.csv": partial(as_csv, spell=repr),
    "a.parquet": as_parquet,
    "a.arrow": as_arrow,
    "stream.arrow": partial(as_arrow, new_writer=pa.ipc.new_stream),
}
Q, A = "Is it far?", "Two days on foot."
CHAT = f"user: {Q}\n\nassistant: {A}"
TURNS = [{"role": "user", "content": Q}, {"role": "assistant", "content": A}]
PARTS = [{"type": "image_url", "text": None}, {"type": "text", "text": Q}]
CALL = {"type": "function", "function": {"name": "route", "arguments": '{"to": "Ur"}'}}
FOUND = {
    "messages": ({"id": "c-1", "messages": TURNS}, CHAT),
    "parts": ({"id": "c-1", "messages": [{"role": "user", "content": PARTS}]}, f"user: {Q}"),
    "from and value": ({"conversations": [{"from": "human", "value": Q}, {"from": "gpt", "value": A}]}, CHAT),
    "capitals": ({"ID": "x", "Messages": [{"Role": "USER", "Content": Q}]}, f"user: {Q}"),
    "another name": ({"prompt": Q, "dialogue": TURNS}, None),
    "own name": ({"topic": "travel", "dialogue": TURNS}, CHAT),
    "by column": ({"id": "c-1", "messages": {"role": ["user", "assistant"], "content": [Q, A]}}, CHAT),
    "system": ({"system": "Be brief.", "messages": TURNS}, f"system: Be brief.\n\n{CHAT}"),
    "nested chat": ({"id": "c-1", "request": {"model": "m", "messages": TURNS}}, CHAT),
    "two chats": ({"first": TURNS, "second": TURNS}, None),
    "preferred chat": ({"chosen": TURNS, "rejected": TURNS[:1]}, CHAT),
    "preferred text": ({"prompt": Q, "chosen": A, "rejected": "Nobody knows that."}, f"{Q}\n\n{A}"),
    "preferred turn": ({"prompt": Q, "chosen": TURNS[1:], "rejected": TURNS[:1]}, CHAT),
    "reasoning and a call": (
        {"messages": [TURNS[0], {"role": "assistant", "reasoning_content": "Ask the map.", "tool_calls": [CALL]}]},
        f"user: {Q}\n\nassistant: <think>Ask the map.</think>\n"
        '<tool_call>{"name": "route", "arguments": {"to": "Ur"}}</tool_call>',
    ),
    "nested": ({"url": "https://example.org/1", "page": {"lang": "en", "text": A}}, A),
    "nested and titled": ({"title": "The way", "page": {"text": A}}, A),
    "two nested": ({"id": "x1", "question": {"text": Q}, "answer": {"text": A}}, None),
    "instruction": ({"instruction": Q, "input": "To Ur", "output": A}, f"{Q}\n\nTo Ur\n\n{A}"),
    "no input": ({"output": A, "input": "", "instruction": Q}, f"{Q}\n\n{A}"),
    "prompt": ({"Prompt": Q, "Completion": A}, f"{Q}\n\n{A}"),
    "prompt of turns": ({"prompt": TURNS[:1], "completion": TURNS[1:]}, CHAT),
    "ready text": ({"instruction": Q, "output": A, "text": "As it was made."}, "As it was made."),
    "beside an id": ({"uid": "9f8e-77", "made": "3 May 2020", "story": A}, A),
    "usual name, wrong content": ({"code": "EN", "document": "doc_17", "story": A}, A),
    "paragraphs": ({"id": "x1", "text": [Q, A]}, f"{Q}\n{A}"),
    "two texts": ({"question": Q, "answer": A}, None),
    "longer text in a list": ({"title": "The way", "sections": [{"words": A}]}, None),
    "id": ({"name": "c-000", "tokens": [1, 2]}, None),
    "url": ({"where": "https://example.org/a", "size": 1}, None),
    "date": ({"when": "Mon, 3 May 2020 10:00", "size": 1}, None),
    "label": ({"label": "positive", "size": 1}, None),
    "path": ({"content": "pictures/cat.png", "size": 1}, None),
}
TOO_LOOSE_FOR_CSV = {"paragraphs", "longer text in a list"}  # there, a cell that spells a list is text


@pytest.mark.parametrize("case", FOUND)
def test_the_text_is_found_or_asked_for_in_every_format(load, case):
    row, expected = FOUND[case]
    for name, write in FORMATS.items():
        if name.endswith(".csv") and case in TOO_LOOSE_FOR_CSV:
            continue
        if expected is None:
            with pytest.raises(FzError, match=r"Cannot tell where .*--column"):
                load(name, write([row, row]))
        else:
            assert list(load(name, write([row, row])).documents()) == [expected] * 2, name


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("page.text", A),
        ("title, PAGE.Text", f"{Q}\n\n{A}"),
        ("a.b,c", "odd name"),
        ("url", "https://example.org/1"),
        ("turns", CHAT),
        ("turns.content", f"{Q}\n{A}"),
    ],
)
def test_a_column_may_be_a_path_or_several(load, column, expected):
    row = {"url": "https://example.org/1", "title": Q, "page": {"text": A}, "a.b,c": "odd name", "turns": TURNS}
    for name, write in FORMATS.items():
        assert list(load(name, write([row, row]), column=column).documents()) == [expected] * 2, name


def test_a_repeated_value_is_a_label_whatever_its_name(load):
    with pytest.raises(FzError, match="'mood' holds labels: 'very sad'"):
        load("a.jsonl", jsonl({"mood": mood, "ids": [1]} for mood in ["very sad", "very glad"] * 3))


def test_the_question_shows_each_candidate_with_a_sample(load):
    with pytest.raises(FzError) as error:
        load("a.jsonl", jsonl([{"id": "x1", "ask": Q, "reply": {"words": A + "\x1b"}}]))
    assert str(error.value).splitlines()[1:] == [
        "  'reply.words' holds text: 'Two days on foot.\\x1b'",
        "  'ask' holds text: 'Is it far?'",
        "  'id' holds ids, numbers, URLs or dates: 'x1'",
    ]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("one.json", json.dumps({"id": "c-1", "messages": TURNS}, indent=1)),
        ("lists.jsonl", jsonl([TURNS, []])),
        ("columns.json", json.dumps({"prompt": {"0": f"user: {Q}"}, "completion": {"0": f"assistant: {A}"}})),
    ],
    ids=["one object", "bare lists", "by column"],
)
def test_a_conversation_is_never_taken_for_a_table_of_turns(load, name, content):
    assert list(load(name, content).documents()) == [CHAT]


def test_text_without_spaces_is_no_label(load):
    texts = ["今天天气很好。", "我们去公园散步吧。"]
    assert list(load("a.jsonl", jsonl({"id": "a1", "句子": text} for text in texts)).documents()) == texts


def test_a_row_that_lacks_a_joined_column_is_broken(load):
    with pytest.raises(FzError, match="line 2: the row has no 'output'"):
        load("a.jsonl", jsonl([{"instruction": Q, "output": A}, {"instruction": Q}]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_notebook_gives_the_source_of_its_cells(load, encoding):
    picture = {"data": {"image/png": "QUJD"}}
    cells = [{"source": ["# Café\n", "Tea.\n"]}, {"source": []}, {"source": "x = 1", "outputs": [picture]}]
    content = json.dumps({"cells": cells}, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    assert list(load("A.IPYNB", content.encode(encoding)).documents()) == ["# Café\nTea.\n\nx = 1"]


def test_an_old_notebook_is_read_and_other_json_is_refused(load):
    assert list(load("a.ipynb", '{"worksheets": [{"cells": [{"input": ["x"]}]}]}').documents()) == ["x"]
    with pytest.raises(FzError, match="not a notebook"):
        load("a.ipynb", '{"text": "a"}')


@pytest.mark.parametrize("name", FORMATS)
def test_running_text_that_is_left_out_is_named_with_its_share(load, name):
    row = {"id": "a-1", "text": "a b " * 15, "summary": "c d " * 5}
    assert load(name, FORMATS[name]([row, row])).remarks == [
        "Fields left out, with their share of the rows' text: 'summary' 25%"
    ]
    rejected = {"prompt": Q, "chosen": A, "rejected": "No."}
    assert "'rejected'" in load(name, FORMATS[name]([rejected])).remarks[0]
    assert load(name, FORMATS[name]([{"id": "a-1", "url": "https://example.org/a", "text": A}])).remarks == []


def record(kind, body):
    head = f"WARC/1.0\r\nWARC-Type: {kind}\r\nWARC-Target-URI: https://example.org/\r\n"
    return f"{head}Content-Length: {len(body.encode())}\r\n\r\n{body}\r\n\r\n".encode()


@pytest.mark.parametrize(("name", "pack"), [("a.warc.wet", bytes), ("a.wet.gz", gzip.compress), ("a.txt", bytes)])
def test_a_wet_file_is_read_by_record_and_a_raw_or_cut_one_is_refused(load, name, pack):
    pages = ["Café\nopen.", "WARC/1.0\nis a format."]
    records = [record("warcinfo", "by: a crawler"), *(record("conversion", page) for page in pages)]
    assert list(load(name, b"".join(map(pack, records))).documents()) == pages
    with pytest.raises(FzError, match=r"raw WARC.*WET files"):
        load(name, pack(record("response", "HTTP/1.1 200 OK\r\n\r\n<html>")))
    with pytest.raises(FzError, match="record 3 does not have the length"):
        load(name, pack(b"".join(records)[:-9]))


@pytest.mark.parametrize("name", ["a.parquet", "a.arrow"])
def test_a_value_that_many_rows_share_counts_against_the_limit_for_each(load, name, tmp_path):
    table, file = pa.table({"text": pa.DictionaryArray.from_arrays([0] * 64, ["a b " * 10_000_000])}), io.BytesIO()
    if name == "a.parquet":
        pq.write_table(table, file, compression="zstd")
    else:
        with pa.ipc.new_file(file, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
            writer.write_table(table)
    assert len(file.getvalue()) < 20_000
    with pytest.raises(FzError, match="decompress it first"):
        load(name, file.getvalue(), cache_dir=str(tmp_path / "cache"))
    assert sum(path.stat().st_size for path in (tmp_path / "cache").rglob("*")) < 300e6
