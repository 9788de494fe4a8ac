import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from samples import HARD_TEXTS, PRESETS, python_documents, tricky_text
from small_models import OUTSIDE, outside_tokenizer, random_model, random_model_for

from fz import FzError
from fz.codec.unicode import normalized, without_accents
from fz.data.evaluation_spans import EvaluationSpan
from fz.eval import Likelihood, score_documents
from fz.eval.breakdown import KINDS, kinds_of, nats_by_kind
from fz.eval.likelihood import DocumentScore
from fz.eval.settings import EvaluationSettings
from fz.eval.tasks.likelihood import score_spans

DOCUMENT = normalized(python_documents(1)[0] + HARD_TEXTS[6], nfc=True)
CONTEXT = 48


def cut_up(text, edges, **facts):
    return [
        EvaluationSpan(text[start:stop], number=number, start=start, before=text[:start], after=text[stop:], **facts)
        for number, (start, stop) in enumerate(pairwise([0, *edges, len(text)]))
    ]


def evaluated(tokenizer, spans, **settings):
    model = random_model_for(tokenizer)
    return score_spans(model, tokenizer, lambda: spans, EvaluationSettings(**settings)).record()


@pytest.mark.parametrize("stride", [1, 7, 47, 48])
def test_strided_scores_match_a_direct_computation(stride, tokenizers):
    tokenizer = tokenizers["paper"]
    model, ids = random_model_for(tokenizer), torch.tensor([1, *tokenizer.encode(DOCUMENT[:350]), 1])
    nll = 0.0
    for at in range(1, len(ids)):
        start = next(start for start in range(0, at, stride) if at - start <= CONTEXT)
        nll -= model(ids[None, start:at]).logits[0, -1].log_softmax(0)[ids[at]].item()
    [score] = score_documents(model, tokenizer, [DOCUMENT[:350]], stride=stride)
    assert len(ids) > 2 * CONTEXT
    assert (score.nll_nats, score.num_tokens) == (pytest.approx(nll, rel=1e-6), len(ids) - 1)


def test_a_stride_that_would_skip_text_is_refused(tokenizers):
    with pytest.raises(FzError, match="context of 48"):
        score_documents(random_model(tokenizers["paper"].vocab_size), tokenizers["paper"], ["x"], stride=49)


@pytest.mark.parametrize("stride", [None, 20])
@pytest.mark.parametrize("name", [*PRESETS, *OUTSIDE])
def test_the_places_of_a_document_add_up_to_its_score_wherever_it_is_cut(name, stride, tokenizers):
    tokenizer = tokenizers.get(name) or outside_tokenizer(name)
    spans = cut_up(DOCUMENT, range(1, len(DOCUMENT), 37))
    whole, *pieces = score_documents(random_model_for(tokenizer), tokenizer, [DOCUMENT, *spans], stride=stride)
    assert np.sum(pieces, axis=0) == pytest.approx(whole, rel=1e-6)


def test_an_interval_takes_the_places_of_one_document_as_one_draw(tokenizers):
    tokenizer, documents = tokenizers["paper"], python_documents(4)
    model, by_place, by_document = random_model_for(tokenizer), Likelihood(), Likelihood()
    spans = [span for at, text in enumerate(documents) for span in cut_up(text, range(50, 400, 50), cluster=at)]
    for batch in (spans[::2], [], spans[1::2]):
        by_place.update(score_documents(model, tokenizer, batch))
    by_document.update([DocumentScore(*score) for score in score_documents(model, tokenizer, documents)])
    assert by_place.compute() == pytest.approx(by_document.compute(), rel=1e-6)
    assert by_place.intervals()["bits_per_byte"] == pytest.approx(by_document.intervals()["bits_per_byte"], rel=1e-5)


@pytest.mark.parametrize("name", PRESETS)
@settings(max_examples=25)
@given(text=tricky_text)
def test_tokens_are_placed_on_the_characters_that_they_yield(name, text, tokenizers):
    tokenizer, text = tokenizers[name], normalized(text + "x", nfc=True)
    ids, starts, ends = tokenizer.align(text)
    assert (starts[0], ends[-1]) == (0, len(text))
    assert (np.diff(starts) >= 0).all()
    for count in range(1, len(ids), len(ids) // 20 + 1):
        try:
            decoded = tokenizer.decode(ids[:count])
        except FzError:  # an operator or a character is unfinished
            continue
        assert ends[count - 1] == starts[count] == len(decoded)


def test_each_character_has_a_kind():
    text = "a Big café,  12 中文\n\tiPad É"
    marks = "lccccaaaaapwdddooowwccccaa"
    initials = dict(zip("lcadwpo", range(len(KINDS)), strict=True))
    assert kinds_of(text).tolist() == [initials[mark] for mark in marks]


@pytest.mark.parametrize("name", PRESETS)
def test_an_operator_is_charged_to_the_word_that_it_changes(name, tokenizers):
    text = "1 Xq2 qé3 xq4 !!!!!!5"
    ids, starts, ends = tokenizers[name].align(text)
    found = dict(zip(KINDS, nats_by_kind(text, starts, ends, np.ones(len(ids))), strict=True))
    pieces = {"capitalised_words": " Xq", "accented_words": " qé", "lower_words": " xq", "punctuation": " !!!!!!"}
    expected = {kind: len(tokenizers[name].encode(piece)) for kind, piece in pieces.items()}
    assert found == pytest.approx(expected | {"digits": 5, "white_space": 0, "other": 0})


def test_a_phrase_is_shared_among_its_words_by_their_characters():
    shares = nats_by_kind(" of Rome,", np.array([0]), np.array([9]), np.array([18.0]))
    assert shares == [6, 10, 0, 0, 0, 2, 0]


@pytest.mark.parametrize("name", ["paper", "dense", "byte-level"])
def test_the_kinds_add_up_and_hold_the_same_bytes_for_every_tokenizer(name, tokenizers):
    record = evaluated(tokenizers.get(name) or outside_tokenizer(name), cut_up(DOCUMENT, [100, 333]))
    parts = record["breakdown"]
    assert sum(part["bits"] for part in parts.values()) == pytest.approx(record["bits_per_byte"] * record["num_bytes"])
    sizes = np.bincount(kinds_of(DOCUMENT), [len(char.encode()) for char in DOCUMENT])
    assert [parts[kind]["num_bytes"] for kind in KINDS] == sizes.tolist()


def test_changed_text_scores_as_a_document_written_that_way(tokenizers):
    tokenizer, text = tokenizers["paper"], "Příliš žluťoučký kůň, Straße, हिन्दी " * 3
    assert without_accents(text) == "Prilis zlutoucky kun, Straße, हिन्दी " * 3
    found = evaluated(tokenizer, cut_up(text, [20, 50]), robustness=True)["robustness"]
    written = {"upper": text.upper(), "lower": text.lower(), "unaccented": without_accents(text)}
    original, *scores = score_documents(random_model_for(tokenizer), tokenizer, [text, *written.values()])
    for name, score in zip(written, scores, strict=True):
        assert found[name]["bits_per_byte"] == pytest.approx(score.nll_nats / score.num_bytes / math.log(2))
        assert found[name]["bits_ratio"] == pytest.approx(score.nll_nats / original.nll_nats)


def test_places_that_name_their_source_are_also_scored_by_source(tokenizers):
    tokenizer, texts = tokenizers["paper"], {"code": DOCUMENT, "notes": "A short note."}
    spans = [EvaluationSpan(text, number=at, cluster=at, source=name) for at, (name, text) in enumerate(texts.items())]
    found = evaluated(tokenizer, spans)["by_source"]
    assert {name: part["bits_per_byte"] for name, part in found.items()} == pytest.approx(
        {name: evaluated(tokenizer, [EvaluationSpan(text)])["bits_per_byte"] for name, text in texts.items()}
    )
