import pytest
from hypothesis import given
from hypothesis import strategies as st

from fz.data.staged.segments import MAX_SEGMENT_CHARS, cut_segments, shorten

RUNS = st.lists(
    st.tuples(st.sampled_from(["a", " ", "\n", "word ", "e\u0301", "\u0301", "x\n\n"]), st.integers(1, 3000)),
    max_size=8,
)


@given(RUNS, st.integers(50, 9000))
def test_segments_join_to_the_document_however_it_arrives(runs, size):
    text = "".join(unit * count for unit, count in runs)
    segments = list(cut_segments(text[start : start + size] for start in range(0, len(text), size)))
    assert "".join(segments) == text
    assert segments == list(cut_segments([text]))
    assert all(0 < len(segment) <= MAX_SEGMENT_CHARS for segment in segments)


@pytest.mark.parametrize(
    ("text", "first_length"),
    [
        ("a" * 2999 + "\n" + "  b" * 1000, 3000),
        ("a" * 1999 + "\n" + "b" * 1999 + "\n\n\n" + "c" * 3000, 2000),
        ("a" * 3500 + " " + "b" * 3500, 3500),
        ("a" * 4000 + "\u0323\u0302" + "b" * 3000, 3999),
        ("a" * 3999 + "\u1112\u1161\u11ab" + "b" * 3000, 3999),
        ("a" * 9000, 4000),
    ],
    ids=["line end", "not before a blank line", "before a space", "marks", "hangul", "anywhere"],
)
def test_a_cut_falls_at_the_best_place(text, first_length):
    assert len(next(cut_segments([text]))) == first_length


@pytest.mark.parametrize(
    ("text", "expected"),
    [("ab\ncd\nef gh", "ab\ncd\n"), ("abc def ghi", "abc def"), ("abcdefghij", "abcdefgh"), ("a\nb", "a\nb")],
)
def test_shortening_prefers_a_line_end_then_a_space(text, expected):
    assert shorten(text, 8) == expected
