"""A text file that holds many documents."""

import pytest

STORIES = ["Once, é.\n  And again.", "    def indented(): pass", "The end."]


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")])
@pytest.mark.parametrize(
    ("between", "separator"),
    [
        ("\n<|endoftext|>\n", None),
        ("<|endoftext|>", None),
        (" <|ENDOFTEXT|>\n\n<|startoftext|>", None),
        ("\n \n\n", "blank"),
        ("\n\n", "BLANK"),
        ("\n*+*\n", "*+*"),
        ("\n---\n", "\\n---\\n"),
    ],
)
def test_a_file_is_cut_at_its_separator(load, between, separator, encoding, newline):
    text = between.join(STORIES) + between
    corpus = load("a.txt", text.replace("\n", newline).encode(encoding), separator=separator)
    assert list(corpus.documents()) == STORIES
    assert [shape[:11] for shape in corpus.shapes] == ["text cut at"]


def test_lines_are_documents_only_when_asked(load):
    text = " one \n\ntwo\nthree"
    assert list(load("a.txt", text).documents()) == [text]
    assert list(load("a.txt", text, separator="line").documents()) == [" one ", "two", "three"]


@pytest.mark.parametrize(
    ("name", "text", "separator"),
    [
        ("a.py", 'END = "<|endoftext|>"\n# <|endoftext|>\n', None),
        ("a.txt", "GPT-2 puts <|endoftext|> between documents, or `<|endoftext|>`.\n", None),
        ("a.txt", "one\n<|endoftext|>\ntwo\n", "none"),
    ],
)
def test_a_marker_that_is_only_mentioned_stays(load, name, text, separator):
    assert list(load(name, text, separator=separator).documents()) == [text]


@pytest.mark.parametrize(("between", "separator"), [(" \n<|endoftext|>\n\n", None), ("\n \n\n", "blank")])
def test_a_separator_may_straddle_blocks_anywhere(load, monkeypatch, between, separator):
    monkeypatch.setattr("fz.data.sources.decoding.SNIFF_BYTES", 1)
    for block_bytes in range(3, 45):
        monkeypatch.setattr("fz.data.sources.decoding.BLOCK_BYTES", block_bytes)
        corpus = load(f"{block_bytes}.txt", between.join(STORIES) + "\n", separator=separator, encoding="utf-8")
        assert list(corpus.documents()) == STORIES, block_bytes


def test_a_marker_far_into_a_file_cuts_it_too_and_is_reported(load):
    book = "A line.\n" * 200_000 + "End."
    corpus = load("a.txt", f"{book}\n<|endoftext|>\nNext.\n")
    assert list(corpus.documents()) == [book, "Next."]
    assert "<|endoftext|>" in corpus.remarks[0]


def test_a_separator_that_does_nothing_is_reported(load):
    assert "does not cut" in load("a.jsonl", '{"text": "a\\nb"}', separator="line").remarks[0]
