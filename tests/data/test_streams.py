import json
import multiprocessing
import os
import random
import re
import unicodedata
import warnings
from collections import Counter
from functools import partial
from itertools import groupby, islice

import numpy as np
import pytest
import torch

from fz import FzError
from fz.data import TextDataModule
from fz.data.loader import StepLoader
from fz.data.settings import DataSettings
from fz.data.staged.index import Index
from fz.data.training_windows import DataStream, Ring
from fz.runtime import ranks

SHAPE = {"vocab_size": 800, "context_length": 32, "global_batch_size": 4}


def module(source, **changes):
    return TextDataModule(
        source=str(source), **({name: SHAPE[name] for name in list(SHAPE)["tokenizer" in changes :]} | changes)
    )


def windows(data, steps):
    batches = list(islice(data.train_dataloader(), steps))
    data.teardown()
    return torch.stack([batch["inputs"] for batch in batches])


def numbered(sizes, words_per_line):
    """Return documents of about these sizes. Each word names its document and its own position there."""

    def word(document, position):
        return f"d{document}w{position}" + (" " if (position + 1) % words_per_line else "\n")

    return ["".join(word(number, at) for at in range(size // 8)) + "end" for number, size in enumerate(sizes)]


def written(folder, documents):
    path = folder / "corpus.jsonl"
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in documents))
    return path


def stretches(data, batch):
    """Return the texts that a batch predicts, cut at each [SEP]."""
    runs = (groupby(row, lambda token: token == data.tokenizer.sep_id) for row in batch["targets"].tolist())
    return [data.tokenizer.decode(list(ids), errors="ignore") for row in runs for is_sep, ids in row if not is_sep]


def uneven(documents):
    """Give every third document words that take several times the tokens, and indent the lines of the next."""
    draw = random.Random(0)
    noisy = lambda text: re.sub(" ", lambda _: f" {draw.randbytes(3).hex()} ", text)  # noqa: E731
    changes = [str, noisy, lambda text: text.replace("\n", "\n" + " " * 24)]
    return [changes[number % 3](text) for number, text in enumerate(documents)]


CORPORA = {
    "short": numbered([150] * 1200, 9),
    "one long": numbered([200_000], 9),
    "uneven": uneven(numbered([300, 5000, 900, 12_000] * 15, 5)),
    "decomposed": [unicodedata.normalize("NFD", text.replace(" ", " éž ")) for text in numbered([6000] * 30, 9)],
}


@pytest.mark.parametrize("codec", ["baseline", "paper", "compound"])
@pytest.mark.parametrize("name", CORPORA)
def test_a_pass_reads_nearly_all_the_text_and_a_window_jumps_only_at_a_sep(name, codec, tmp_path):
    data = module(written(tmp_path, CORPORA[name]), codec=codec, context_length=128)
    whole = unicodedata.normalize("NFC", "\0".join(data.corpus.train.documents()))
    read, passed, predicted = set(), 0, 0
    for batch in data.train_dataloader():
        assert torch.equal(batch["inputs"][:, 1:], batch["targets"][:, :-1])
        for text in stretches(data, batch):
            predicted += len(text)
            assert text[10:-10] in whole  # an operator and its word may lie on both sides of a window's edge
        for row in batch["inputs"].tolist():
            read.update(re.findall(r"d\d+w\d+(?=\s)", data.tokenizer.decode(row, errors="ignore")))
        if (passed := passed + batch["num_chars"]) >= data.corpus.train.num_chars:
            break
    words = set(re.findall(r"d\d+w\d+(?=\s)", whole))
    assert len(read & words) / len(words) > 0.95
    assert predicted == pytest.approx(len(whole), rel=0.04)


def test_a_document_is_read_whole_and_between_seps(corpus_file):
    data = module(corpus_file, context_length=1024, global_batch_size=1)
    _, *inner, _ = stretches(data, next(iter(data.train_dataloader())))
    assert len(inner) > 3
    assert set(inner) <= set(data.corpus.train.documents())


def test_a_ring_of_very_many_parts_gives_the_same_windows(corpus_file, monkeypatch):
    expected = windows(module(corpus_file), 20)
    monkeypatch.setattr("fz.data.training_windows._MOST_MARKS", 7)
    assert torch.equal(windows(module(corpus_file), 20), expected)


@pytest.mark.parametrize("sizes", [[800] * 200, [400_000]])
def test_tuning_divides_the_training_split_and_never_reads_the_validation_split(sizes, tmp_path, monkeypatch):
    path = written(tmp_path, numbered(sizes, 9))
    corpus, rows_read, read = module(path).corpus, set(), Index.text
    training_words = "".join(f"{text} " for text in corpus.train.documents()).split()
    monkeypatch.setattr(Index, "text", lambda store, row: rows_read.add(row) or read(store, row))
    data = module(path, tuning=True, max_validation_chars=None)
    windows(data, 5)
    scored = " ".join(text for batch in data.val_dataloader() for text in batch).split()
    assert sorted(scored + " ".join(data.corpus.train.documents()).split()) == sorted(training_words)
    assert 0.03 < len(scored) / len(training_words) < 0.08
    held_out = {row for _, first, count, *_ in corpus.validation.parts.tolist() for row in range(first, first + count)}
    assert (bool(held_out), held_out & rows_read) == (True, set())
    with pytest.raises(FzError, match="tuning to be true"):
        module(path).load_state_dict(data.state_dict())


def first_words(data, steps):
    """Return the document and the position there of the first whole word in each window of a `numbered` corpus."""
    texts = map(data.tokenizer.decode, windows(data, steps).flatten(0, 1).tolist())
    return [tuple(map(int, re.search(r"d(\d+)w(\d+)\s", text).groups())) for text in texts]


def test_a_short_run_reads_text_evenly_whatever_the_length_of_its_document(tmp_path):
    path = written(tmp_path, numbered([400] * 200 + [40_000] * 6, 9))
    data = module(path)
    documents = list(data.corpus.train.documents())
    in_short = sum(len(text) for text in documents if len(text) < 1000) / sum(map(len, documents))
    starts = first_words(data, 30)
    assert sum(document < 200 for document, _ in starts) / len(starts) == pytest.approx(in_short, abs=0.05)
    fifths = Counter(word // 1000 for document, word in starts if document >= 200)
    assert [fifths[at] / fifths.total() for at in range(5)] == pytest.approx([0.2] * 5, abs=0.06)


def test_a_short_run_meets_the_same_documents_whatever_the_tokenizer(tokenizers, tmp_path):
    path = written(tmp_path, numbered([1500] * 800, 9))

    def met(**settings):
        return {document for document, _ in first_words(module(path, **settings), 25)}

    short, long = met(tokenizer=tokenizers["baseline"]), met(codec="compound")
    assert len(short & long) > 90  # of 100 windows
    assert len(met(seed=2) & long) < 30


def test_a_step_holds_the_same_windows_for_any_workers_and_processes(corpus_file, monkeypatch):
    data = partial(module, corpus_file)
    expected = windows(data(), 30)
    for num_workers in (2, 3):
        assert torch.equal(windows(data(num_workers=num_workers), 30), expected)
    monkeypatch.setattr(ranks, "world_size", lambda: 2)
    shares = []
    for rank in (0, 1):
        monkeypatch.setattr(ranks, "rank", lambda rank=rank: rank)
        shares.append(windows(data(), 30))
    assert torch.equal(torch.cat(shares, dim=1), expected)


def test_a_resume_goes_on_after_the_last_trained_batch_not_the_last_fetched(corpus_file):
    first, second = (module(corpus_file, num_workers=count) for count in (2, 0))
    batches = list(islice(first.train_dataloader(), 20))
    first.teardown()
    for batch in batches[:13]:
        first.on_before_batch_transfer(batch, 0)
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    assert torch.equal(windows(second, 7), torch.stack([batch["inputs"] for batch in batches[13:]]))
    with pytest.raises(FzError, match="seed to be 1"):
        module(corpus_file, seed=2).load_state_dict(first.state_dict())


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_workers_start_without_a_warning_after_the_tokenizer_was_used(start_method, corpus_file, capfd, monkeypatch):
    monkeypatch.delitem(os.environ, "TOKENIZERS_PARALLELISM", raising=False)
    data = module(corpus_file, vocab_size=700 + len(start_method))  # learned here, with threads
    expected = windows(data, 3)
    capfd.readouterr()
    ring, read = Ring(data.corpus.train, data.tokenizer, 1), dict(enumerate(np.array(data.state_dict()["read"])))
    open_stream = partial(DataStream, [ring], [1.0], seed=1, length=32, num_streams=4)
    loader = StepLoader(open_stream, lambda: read, num_workers=1, start_method=start_method)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found = torch.stack([batch["inputs"] for batch in islice(loader, 3)])
    loader.close()
    assert torch.equal(found, expected)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("fails", [False, True])
def test_the_workers_end_with_the_loader_though_its_frame_lives_on(fails, corpus_file):
    """They ignore SIGTERM, so Python would wait at exit for ever."""
    data, others = module(corpus_file, num_workers=2), set(multiprocessing.active_children())
    batches = iter(data.train_dataloader())
    next(batches)
    kept = dict(batches.gi_frame.f_locals)  # as by a traceback, or by Python 3.12.3 in a closed generator
    assert len(set(multiprocessing.active_children()) - others) == 2
    if fails:
        with pytest.raises(MemoryError):
            batches.throw(MemoryError)
    data.teardown()
    left = set(multiprocessing.active_children()) - others
    kept.clear()
    assert not left


def test_the_tokenizer_never_sees_validation_text(tmp_path):
    path = tmp_path / "letters.jsonl"
    path.write_text("".join(json.dumps({"text": f"{chr(0x4E00 + n)} word " * 20}) + "\n" for n in range(60)))
    data = module(path, codec="baseline")
    held_out, trained = (next(split.documents())[0] for split in (data.corpus.validation, data.corpus.train))
    assert (len(data.tokenizer.encode(held_out)), len(data.tokenizer.encode(trained))) == (3, 1)


@pytest.mark.parametrize(
    ("micro", "processes", "message"),
    [(None, 3, "Use 2 or 4 devices, or a global_batch_size of 30 or 33"), (5, 2, "micro_batch_size of 4 or 8")],
)
def test_an_uneven_layout_is_refused_with_the_nearest_even_ones(micro, processes, message):
    with pytest.raises(FzError, match=message):
        DataSettings(micro_batch_size=micro).streams_per_process(processes)
