import itertools
import pickle
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import HARD_TEXTS, PRESETS, tricky_text

from fz import FzError
from fz.codec import Codec, MalformedStreamError

PAPER, COMPACT = Codec.preset("paper"), Codec.preset("compact")
FLAGS = ["capitalize", "serialize", "repeat", "join_marks", "word_case", "split_case"]  # those that shape the stream
ALL_CODECS = [Codec(**dict(zip(FLAGS, values, strict=True))) for values in itertools.product([False, True], repeat=6)]


@pytest.mark.parametrize(
    ("text", "stream"),
    [
        ("Hello", "\ue100\ue000hello"),
        ("Héllo", "\ue102\ue001\ue100\ue000hello"),
        ("######", "\ue200\ue000\ue006#"),
        ("    ", "\ue200\ue000\ue004 "),
        ("abcabcabc", "\ue201\ue000\ue003\ue003abc"),
    ],
)
def test_the_papers_worked_examples(text, stream):
    assert PAPER.encode(text) == stream
    assert PAPER.decode(stream) == text


@pytest.mark.parametrize(
    ("letter", "code", "base"), list(zip("ñéèêüāżåőčșçą", range(0xE101, 0xE10E), "neeeuazaocsca", strict=True))
)
def test_each_diacritic_has_the_papers_code_point(letter, code, base):
    assert PAPER.encode(f"x{letter}") == f"{chr(code)}\ue001x{base}"


@pytest.mark.parametrize(
    ("codec", "text", "lines"),
    [
        (PAPER, " Hello", ["CAPITALIZE(1) ␣hello"]),
        (PAPER, "ế", ["ACUTE(0) CIRCUMFLEX(0) e"]),
        (PAPER, "ệ", ["CIRCUMFLEX(0) ẹ"]),
        (PAPER, "AbcAbcAbc", ["MULTIREPEAT(0, 3, 3) CAPITALIZE(0) abc"]),
        (PAPER, "Abcabcabc", ["CAPITALIZE(0) abcabcabc"]),
        (PAPER, "aaaÉbbbb", ["REPEAT(0, 3) REPEAT(2, 4) ACUTE(1) CAPITALIZE(1) aeb"]),
        (PAPER, "aa 000", ["aa", "␣", "0", "0", "0"]),
        (PAPER, "\ue0b0\n", ["ESCAPE(0, 0, 176) \ufffd\\n"]),
        (PAPER, "ẞßǅ\u212a", ["ẞßǅ\u212a"]),
        (PAPER, "x" * 300, ["REPEAT(0, 255) x", "REPEAT(0, 45) x"]),
        (COMPACT, "getHTTPResponse", ["get", "UPPER http", "TITLE response"]),
        (COMPACT, " ÉTÉ", ["ACUTE(1) ACUTE(3) UPPER ␣ete"]),
        (COMPACT, "'RE", ["CAPITALIZE(1) CAPITALIZE(2) 're"]),
        (Codec(word_case=True), "McDonald", ["CAPITALIZE(0) CAPITALIZE(2) mcdonald"]),
        (Codec(capitalize=False), "Été", ["ACUTE(0) ACUTE(2) Ete"]),
        (Codec(serialize=False), "Été", ["CAPITALIZE(0) été"]),
        (Codec(repeat=False), "###", ["###"]),
    ],
)
def test_pieces_get_the_expected_prefix(codec, text, lines):
    assert codec.explain(text) == lines


def test_no_capital_is_dropped_past_position_255():
    stream = Codec(repeat=False).encode("ab" * 200 + "C")
    assert stream == "ab" * 127 + "a" + "\ue100" + chr(0xE000 + 145) + "b" + "ab" * 72 + "c"


def test_baseline_changes_nothing():
    text = "".join(HARD_TEXTS)
    assert Codec.preset("baseline").encode(text) == text


@pytest.mark.parametrize("codec", [PAPER, COMPACT], ids=["paper", "compact"])
def test_every_code_point_round_trips(codec):
    chars = list(map(chr, range(0x110000)))
    cased = [char for char in chars if char.lower() != char.upper() or unicodedata.decomposition(char)]
    for text in ("".join(chars), "".join(f" {c} A{c} {c}b {c * 3}" for c in cased)):
        assert codec.decode(codec.encode(text)) == text


@settings(max_examples=100)
@given(st.one_of(tricky_text, st.sampled_from([*HARD_TEXTS, "a\ud800B"])))
def test_round_trip_under_every_combination_of_flags(text):
    for codec in ALL_CODECS:
        assert codec.decode(codec.encode(text)) == text


@pytest.mark.parametrize("name", PRESETS)
def test_mixed_scripts_and_turkish_words_survive(name):
    codec = Codec.preset(name)
    assert [codec.decode(codec.encode(text)) for text in HARD_TEXTS] == HARD_TEXTS


@pytest.mark.parametrize(
    ("stream", "problem", "lenient", "cut_short"),
    [
        ("a\ue100", "takes 1 parameter", "a", True),
        ("\ue100hello", "takes 1 parameter", "hello", False),
        ("\ue100\ue000\ue000hi", "has 2", "Hi", False),
        ("a\ue005b", "follows no operator", "ab", False),
        ("\uefffab", "no operator", "ab", False),
        ("\ue100\ue005hi", "past the end", "hi", True),
        ("\ue100\ue005hi\ue100\ue000x", "past the end", "hiX", False),
        ("\ue100\ue0001", "does not apply", "1", False),
        ("\ue102\ue000q", "does not apply", "q", False),
        ("\ue200\ue000\ue000a", "out of range", "a", False),
        ("\ue201\ue002\ue001\ue003abc", "empty", "abc", False),
        ("\ue200\ue000\ue0ff\ue200\ue000\ue003a", "overlaps", "aaa", False),
        ("\ue410 ", "past the end", " ", True),
    ],
)
def test_malformed_streams_are_named_or_ignored(stream, problem, lenient, cut_short):
    with pytest.raises(MalformedStreamError, match=problem) as caught:
        PAPER.decode(stream)
    assert isinstance(caught.value, ValueError)
    assert caught.value.cut_short == cut_short
    assert PAPER.decode(stream, errors="ignore") == lenient


@settings(max_examples=300)
@given(st.text("\ue000\ue001\ue003\ue0ff\ue100\ue102\ue200\ue201\ue400\ue410\ue411\ue999ae 1\ufffd", max_size=30))
def test_lenient_decoding_never_raises_and_expands_boundedly(stream):
    assert len(PAPER.decode(stream, errors="ignore")) <= 255 * len(stream)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("papr", "Choose from: baseline, paper"),
        ({"capitalise": True}, "Unknown codec flag"),
        ({"repeat": "no"}, "true or false"),
        ({"fuse_top": 5, "split_operators": False}, "needs split_operators"),
    ],
)
def test_wrong_settings_are_refused(setting, message):
    with pytest.raises(FzError, match=message):
        Codec.parse(setting)


def test_a_used_codec_pickles():
    assert pickle.loads(pickle.dumps(COMPACT)).encode("Hi") == COMPACT.encode("Hi") == "\ue410hi"
