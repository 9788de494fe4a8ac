import unicodedata

import pytest
from hypothesis import example, given
from samples import HARD_TEXTS, PRESETS, tricky_text

from fz.codec import Codec, Tokenizer
from fz.export.tokenizer.offsets import locate


def spanned(text, codec):
    """Return the text under each token, for a vocabulary in which each character of the stream is one."""
    tokenizer = Tokenizer.train(list("abchelo "), codec)
    return [text[start:end] for start, end in locate(tokenizer, text, tokenizer.encode(text))[0]]


@pytest.mark.parametrize(
    ("text", "codec", "expected"),
    [
        ("Héllo", "paper", ["é", "é", "H", "H", *"Héllo"]),  # ACUTE(1) CAPITALIZE(0) hello
        ("abbbbc", "paper", ["bbbb"] * 3 + ["a", "bbbb", "c"]),  # REPEAT(1, 4) abc
        ("abababC", "paper", ["ababab"] * 4 + ["C", "C", "a", "babab", "C"]),  # MULTIREPEAT(0, 2, 3) CAPITALIZE(2) abc
        ("Ab ABC", Codec(word_case=True), ["A", "A", "b", "ABC", " ", *"ABC"]),  # TITLE ab UPPER ␣abc
        ("ce\u0301☃", "paper", ["e\u0301", "e\u0301", "c", "e\u0301", *"☃☃☃"]),
        ("\u1100\u1161\u11a8a", "paper", ["\u1100\u1161\u11a8"] * 3 + ["a"]),
    ],
)
def test_an_operator_takes_the_span_of_what_it_acts_on(text, codec, expected):
    assert spanned(text, codec) == expected


@pytest.mark.parametrize("name", PRESETS)
@given(text=tricky_text)
@example(text="".join(HARD_TEXTS) + "\u0f40\u0f73\u0f72 a\u0301\u0323 \u0958 \u0b47\u0b3e")
def test_spans_cover_the_text_and_end_where_the_decoded_text_does(name, tokenizers, text):
    tokenizer = tokenizers[name]
    ids = tokenizer.encode(text)
    spans, _ = locate(tokenizer, text, ids)
    assert all(start < end for start, end in spans)
    assert {place for start, end in spans for place in range(start, end)} == set(range(len(text)))
    for count, index in enumerate(ids[:200], start=1):
        if tokenizer.decode([index], errors="ignore").isdigit() and index >= 258:  # no operator reaches past a digit
            assert tokenizer.decode(ids[:count]) == unicodedata.normalize("NFC", text[: spans[count - 1][1]])
