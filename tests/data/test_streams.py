import json
import os
import re
import warnings
from collections import Counter
from functools import partial
from itertools import groupby, islice, pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fz import FzError
from fz.data import TextDataModule
from fz.data.loader import StepLoader
from fz.data.settings import DataSettings
from fz.data.staged.store import Store
from fz.data.streams import BlockOrder, Blocks, Cursor, DataStream, shuffled_index
from fz.runtime import ranks

SHAPE = {"vocab_size": 800, "context_length": 32, "global_batch_size": 4}


def module(source, **changes):
    return TextDataModule(source=str(source), **SHAPE | changes)


def windows(data, steps):
    batches = list(islice(data.train_dataloader(), steps))
    data.teardown()
    return torch.stack([batch["inputs"] for batch in batches])


@pytest.mark.parametrize("size", [1, 2, 3, 16, 17, 1000])
def test_each_pass_is_a_permutation(size):
    for start in (0, size):
        assert sorted(shuffled_index(start + at, size, seed=1) for at in range(size)) == list(range(size))


def test_passes_and_seeds_shuffle_differently():
    orders = {tuple(shuffled_index(start + at, 50, seed) for at in range(50)) for start in (0, 50) for seed in (1, 2)}
    assert len(orders | {tuple(range(50))}) == 5


@pytest.mark.parametrize("num_workers", [0, 2])
def test_one_pass_decodes_to_the_training_text(num_workers, corpus_file):
    data = module(corpus_file, num_workers=num_workers)
    tokenizer, expected = data.tokenizer, list(data.corpus.train.documents())
    streams = [[] for _ in range(4)]
    shares = [len(range(stream, len(expected), 4)) for stream in range(4)]
    for batch in data.train_dataloader():
        assert torch.equal(batch["inputs"][:, 1:], batch["targets"][:, :-1])
        for stream, inputs, targets in zip(streams, batch["inputs"].tolist(), batch["targets"].tolist(), strict=True):
            assert inputs[0] == (stream[-1] if stream else tokenizer.sep_id)
            stream += targets
        if all(stream.count(tokenizer.sep_id) >= share for stream, share in zip(streams, shares, strict=True)):
            break
    data.teardown()
    seen = []
    for stream, share in zip(streams, shares, strict=True):
        for _ in range(share):
            end = stream.index(tokenizer.sep_id)
            seen.append(tokenizer.decode(stream[:end]))
            del stream[: end + 1]
    assert Counter(seen) == Counter(expected)
    everything = [json.loads(line)["text"] for line in corpus_file.read_text().splitlines()]
    assert Counter(seen) + Counter(data.corpus.validation.documents()) == Counter(everything)


def numbered(sizes, words_per_line):
    """Return documents of about these sizes. Each word names its document and its own position there."""

    def word(document, position):
        return f"d{document}w{position}" + (" " if (position + 1) % words_per_line else "\n")

    return ["".join(word(number, at) for at in range(size // 8)) + "end" for number, size in enumerate(sizes)]


def written(folder, documents):
    path = folder / "corpus.jsonl"
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in documents))
    return path


def stretches(data, counts):
    """Return the first texts between two [SEP] of each stream, as many as `counts` says."""
    streams, sep = [[] for _ in counts], data.tokenizer.sep_id
    for batch in data.train_dataloader():
        for stream, inputs in zip(streams, batch["inputs"].tolist(), strict=True):
            stream += inputs
        if all(stream.count(sep) > count for stream, count in zip(streams, counts, strict=True)):
            break
    data.teardown()
    edges = [[at for at, token in enumerate(stream) if token == sep] for stream in streams]
    return [
        data.tokenizer.decode(stream[start:stop])
        for stream, seps, count in zip(streams, edges, counts, strict=True)
        for start, stop in pairwise(seps[: count + 1])
    ]


SHORT, LONG = st.integers(10, 1500), st.integers(5000, 20_000)


@settings(max_examples=12)
@given(
    sizes=st.one_of(
        st.lists(SHORT, min_size=20, max_size=40),
        st.lists(LONG, min_size=2, max_size=4),
        st.lists(st.one_of(SHORT, LONG), min_size=8, max_size=10).map(lambda sizes: [*sizes, 30_000]),
        st.lists(st.integers(60_000, 90_000), min_size=1, max_size=1),
    ),
    words_per_line=st.sampled_from([1, 9, 100, 10**9]),
    context=st.sampled_from([32, 128]),
    seed=st.integers(0, 9),
)
def test_text_jumps_only_at_a_sep_and_a_pass_reads_each_character_once(
    sizes, words_per_line, context, seed, tokenizers, tmp_path_factory
):
    documents = numbered(sizes, words_per_line)
    path = written(tmp_path_factory.mktemp("streams"), documents)
    num_blocks = len(Blocks(module(path, global_batch_size=1).corpus.train, context))
    streams = min(num_blocks, 3)
    data = module(path, tokenizer=tokenizers["paper"], context_length=context, global_batch_size=streams, seed=seed)
    seen = stretches(data, [len(range(stream, num_blocks, streams)) for stream in range(streams)])
    parts = list(data.corpus.train.documents())
    assert all(any(text in part for part in parts) for text in seen)
    assert Counter("".join(seen)) == Counter("".join(parts))
    assert sorted(word for text in seen for word in text.split()) == sorted(w for part in parts for w in part.split())
    assert {part for part in parts if len(part) <= 64 * context} <= set(seen)
    assert max(map(len, seen)) <= 1.5 * 64 * context or words_per_line == 100


def test_a_stream_never_splices_the_segments_of_a_long_document(tokenizers, tmp_path):
    documents = numbered([30_000] * 6, 9)
    for text in stretches(module(written(tmp_path, documents), tokenizer=tokenizers["baseline"]), [3] * 4):
        assert any(text in document for document in documents)


@pytest.mark.parametrize("context", [32, 256])
def test_blocks_grow_with_the_context_and_end_with_a_line(context, tmp_path):
    documents = numbered([100_000] * 25, 9)
    blocks = Blocks(module(written(tmp_path, documents), validation_fraction=0.1).corpus.train, context)
    texts = [blocks[index] for index in range(len(blocks))]
    assert all(text.endswith(("\n", "end")) for text in texts)
    assert all(0.8 < len(text) / (64 * context) < 1.05 for text in texts)


def test_more_streams_than_blocks_do_not_repeat_each_others_text(tokenizers, tmp_path):
    path = written(tmp_path, numbered([7000] * 3, 3))
    data = module(path, tokenizer=tokenizers["baseline"], context_length=128, global_batch_size=12)
    assert len(Blocks(data.corpus.train, 128)) < 12
    streams = windows(data, 3).transpose(0, 1).flatten(1).tolist()
    words = [word for stream in streams for word in re.findall(r"d\d+w\d+\s", data.tokenizer.decode(stream))]
    assert len(set(words)) == len(words) > 500


def test_a_stream_starts_from_a_late_cursor_by_reading_one_block(corpus_file):
    data, opened = module(corpus_file), []
    order = BlockOrder(Blocks(data.corpus.train, 32), 4, 1)
    DataStream(
        lambda *at: opened.append(at) or order(*at), data.tokenizer, index=2, cursor=Cursor(10**12, 3)
    ).next_window(4)
    assert opened == [(2, Cursor(10**12, 3))]


def test_a_state_of_release_0_1_keeps_its_order_and_its_validation_text(tokenizers, tmp_path):
    path = written(tmp_path, numbered([30_000] * 6, 9))
    old, again, new = (module(path, tokenizer=tokenizers["baseline"], max_validation_chars=900) for _ in range(3))
    old.load_state_dict({"format_version": 1, "corpus": old.corpus.fingerprint, "cursors": [[0, 0]] * 4})
    again.load_state_dict(old.state_dict())
    train = old.corpus.train
    openings = [
        old.tokenizer.encode(train.segment(shuffled_index(stream, len(train), 1))[0])[:31] for stream in range(4)
    ]
    assert windows(again, 1)[0, :, 1:].tolist() == openings != windows(new, 1)[0, :, 1:].tolist()
    assert list(again.val_dataloader()) == [list(old.corpus.validation.documents(900))]


@pytest.mark.parametrize("sizes", [[800] * 200, [400_000]])
def test_tuning_divides_the_training_split_and_never_reads_the_validation_split(sizes, tmp_path, monkeypatch):
    path = written(tmp_path, numbered(sizes, 9))
    corpus, rows_read, read = module(path).corpus, set(), Store.text
    training_words = "".join(f"{text} " for text in corpus.train.documents()).split()
    monkeypatch.setattr(Store, "text", lambda store, row: rows_read.add(row) or read(store, row))
    data = module(path, tuning=True, max_validation_chars=None)
    windows(data, 5)
    scored = " ".join(text for batch in data.val_dataloader() for text in batch).split()
    assert sorted(scored + " ".join(data.corpus.train.documents()).split()) == sorted(training_words)
    assert 0.03 < len(scored) / len(training_words) < 0.08
    held_out = {row for _, first, count, _ in corpus.validation.parts.tolist() for row in range(first, first + count)}
    assert (bool(held_out), held_out & rows_read) == (True, set())
    with pytest.raises(FzError, match="tuning to be true"):
        module(path).load_state_dict(data.state_dict())


def test_counted_characters_match_the_decoded_windows(corpus_file):
    data = module(corpus_file)
    batches = list(islice(data.train_dataloader(), 100))
    streams = torch.cat([batch["inputs"] for batch in batches], dim=1).tolist()
    exact = sum(len(data.tokenizer.decode(stream, errors="ignore")) for stream in streams)
    assert sum(batch["num_chars"] for batch in batches) == pytest.approx(exact, abs=exact / 100 / 4)


def first_words(data, steps):
    """Return the document and the position there of the first whole word in each window of a `numbered` corpus."""
    texts = map(data.tokenizer.decode, windows(data, steps).flatten(0, 1).tolist())
    return [tuple(map(int, re.search(r"d(\d+)w(\d+)\s", text).groups())) for text in texts]


def test_random_windows_read_text_evenly_whatever_the_length_of_its_document(tmp_path):
    path = written(tmp_path, numbered([400] * 200 + [40_000] * 6, 9))
    data = module(path, random_windows=True)
    documents = list(data.corpus.train.documents())
    in_short = sum(len(text) for text in documents if len(text) < 1000) / sum(map(len, documents))
    starts = first_words(data, 400)
    assert sum(document < 200 for document, _ in starts) / len(starts) == pytest.approx(in_short, abs=0.03)
    fifths = Counter(word // 1000 for document, word in starts if document >= 200)
    assert [fifths[at] / fifths.total() for at in range(5)] == pytest.approx([0.2] * 5, abs=0.04)


def test_random_windows_meet_the_same_documents_whatever_the_tokenizer(tokenizers, tmp_path):
    path = written(tmp_path, numbered([1500] * 400, 9))

    def met(steps=25, **settings):
        return {document for document, _ in first_words(module(path, **settings), steps)}

    short, long = met(random_windows=True, tokenizer=tokenizers["baseline"]), met(random_windows=True)
    assert len(short & long) > 90  # of 100 windows
    assert len(met()) < 20
    assert len(met(random_windows=True, seed=2) & long) < 50


@pytest.mark.parametrize("codec", ["baseline", "paper", "compound"])
def test_a_random_window_is_unbroken_text_and_counts_its_characters(codec, tmp_path):
    data = module(written(tmp_path, numbered([300, 5000] * 20, 9)), codec=codec, random_windows=True)
    documents, sep, decode = list(data.corpus.train.documents()), data.tokenizer.sep_id, data.tokenizer.decode
    batches = list(islice(data.train_dataloader(), 100))
    stretches = [
        decode(list(ids), errors="ignore")
        for batch in batches
        for window in batch["targets"].tolist()
        for is_sep, ids in groupby(window, lambda token: token == sep)
        if not is_sep
    ]
    assert len(stretches) > 400
    assert all(any(text in document for document in documents) for text in stretches)
    assert sum(batch["num_chars"] for batch in batches) == sum(map(len, stretches))


@pytest.mark.parametrize("random_windows", [False, True])
def test_a_step_holds_the_same_windows_for_any_workers_and_processes(random_windows, corpus_file, monkeypatch):
    data = partial(module, corpus_file, random_windows=random_windows)
    expected = windows(data(), 30)
    for num_workers in (2, 3):
        assert torch.equal(windows(data(num_workers=num_workers), 30), expected)
    monkeypatch.setattr(ranks, "world_size", lambda: 2)
    shares = []
    for rank in (0, 1):
        monkeypatch.setattr(ranks, "rank", lambda rank=rank: rank)
        shares.append(windows(data(), 30))
    assert torch.equal(torch.cat(shares, dim=1), expected)


@pytest.mark.parametrize("random_windows", [False, True])
def test_a_resume_goes_on_after_the_last_trained_batch_not_the_last_fetched(random_windows, corpus_file):
    first, second = (module(corpus_file, num_workers=count, random_windows=random_windows) for count in (2, 0))
    batches = list(islice(first.train_dataloader(), 20))
    first.teardown()
    for batch in batches[:13]:
        first.on_before_batch_transfer(batch, 0)
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    assert torch.equal(windows(second, 7), torch.stack([batch["inputs"] for batch in batches[13:]]))
    with pytest.raises(FzError, match=f"random_windows to be {str(random_windows).lower()}"):
        module(corpus_file, random_windows=not random_windows).load_state_dict(first.state_dict())


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_workers_start_without_a_warning_after_the_tokenizer_was_used(start_method, corpus_file, capfd, monkeypatch):
    monkeypatch.delitem(os.environ, "TOKENIZERS_PARALLELISM", raising=False)
    data = module(corpus_file, vocab_size=700 + len(start_method))  # learned here, with threads
    expected = windows(data, 3)
    capfd.readouterr()
    open_stream = partial(DataStream, BlockOrder(Blocks(data.corpus.train, 32), 4, 1), data.tokenizer)
    cursors = dict.fromkeys(range(4), Cursor())
    loader = StepLoader(open_stream, lambda: cursors, context_length=32, num_workers=1, start_method=start_method)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found = torch.stack([batch["inputs"] for batch in islice(loader, 3)])
    loader.close()
    assert torch.equal(found, expected)
    assert capfd.readouterr().err == ""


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
