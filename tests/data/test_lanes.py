import json
import os
import warnings
from collections import Counter
from functools import partial
from itertools import islice

import pytest
import torch

from fz import FzError, ranks
from fz.data import TextDataModule
from fz.data.lanes import Cursor, Lane, shuffled_index
from fz.data.loader import StepLoader
from fz.data.settings import DataSettings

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
    shares = [len(range(lane, len(expected), 4)) for lane in range(4)]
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


def test_sep_follows_only_the_true_end_of_a_long_document(tmp_path):
    path = tmp_path / "book.txt"
    path.write_text("".join(f"Line {number} of one long book.\n" for number in range(4000)))
    data = module(path, global_batch_size=1)
    split, tokenizer = data.corpus.train, data.tokenizer
    texts, ends = zip(*map(split.segment, range(len(split))), strict=True)
    length = sum(len(tokenizer.encode(text)) for text in texts) + sum(ends)
    ids, _ = Lane(split, tokenizer, index=0, num_lanes=1, seed=1, cursor=Cursor()).next_window(length)
    assert len(split) > 10
    assert ids[1:].count(tokenizer.sep_id) == sum(ends) <= 1
    assert sorted(tokenizer.decode(ids).splitlines()) == sorted("".join(texts).splitlines())


def test_counted_characters_match_the_decoded_windows(corpus_file):
    data = module(corpus_file)
    batches = list(islice(data.train_dataloader(), 100))
    lanes = torch.cat([batch["inputs"] for batch in batches], dim=1).tolist()
    exact = sum(len(data.tokenizer.decode(lane, errors="ignore")) for lane in lanes)
    assert sum(batch["num_chars"] for batch in batches) == pytest.approx(exact, abs=exact / 100 / 4)


def test_a_step_holds_the_same_windows_for_any_workers_and_processes(corpus_file, monkeypatch):
    expected = windows(module(corpus_file), 30)
    for num_workers in (2, 3):
        assert torch.equal(windows(module(corpus_file, num_workers=num_workers), 30), expected)
    monkeypatch.setattr(ranks, "world_size", lambda: 2)
    shares = []
    for rank in (0, 1):
        monkeypatch.setattr(ranks, "rank", lambda rank=rank: rank)
        shares.append(windows(module(corpus_file), 30))
    assert torch.equal(torch.cat(shares, dim=1), expected)


def test_a_resume_goes_on_after_the_last_trained_batch_not_the_last_fetched(corpus_file):
    first, second = module(corpus_file, num_workers=2), module(corpus_file)
    batches = list(islice(first.train_dataloader(), 20))
    first.teardown()
    for batch in batches[:13]:
        first.on_before_batch_transfer(batch, 0)
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    assert torch.equal(windows(second, 7), torch.stack([batch["inputs"] for batch in batches[13:]]))


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_workers_start_without_a_warning_after_the_tokenizer_was_used(start_method, corpus_file, capfd, monkeypatch):
    monkeypatch.delitem(os.environ, "TOKENIZERS_PARALLELISM", raising=False)
    data = module(corpus_file, vocab_size=700 + len(start_method))  # learned here, with threads
    expected = windows(data, 3)
    capfd.readouterr()
    open_lane = partial(Lane, data.corpus.train, data.tokenizer, num_lanes=4, seed=1)
    cursors = dict.fromkeys(range(4), Cursor())
    loader = StepLoader(open_lane, lambda: cursors, context_length=32, num_workers=1, start_method=start_method)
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
        DataSettings(micro_batch_size=micro).lanes_per_process(processes)
