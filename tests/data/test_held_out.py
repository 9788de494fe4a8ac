"""What a run scores: held-out text that it has not trained on, in groups that stay in one split."""

import json
import random

import pytest
from commands import fit_arguments
from made_up_files import as_csv, as_parquet, jsonl

from fz import FzError
from fz.data import TextDataModule
from fz.data.evaluation_spans import scored_spans
from fz.data.overlap import unseen_text
from fz.data.sources.source import Source
from fz.data.staged.staging import stage


def prose(seed, num_lines=8):
    draw = random.Random(seed)
    return "".join(" ".join(draw.randbytes(2).hex() for _ in range(9)) + "\n" for _ in range(num_lines))


def with_splits(folder, train, validation):
    folder.mkdir()
    for name, texts in (("train", train), ("validation", validation)):
        (folder / f"{name}.jsonl").write_bytes(jsonl([{"text": text} for text in texts]))
    return folder


TRAIN, HELD_OUT = [prose(seed) for seed in range(60)], [prose(seed) for seed in range(100, 120)]


def test_with_a_fifth_copied_into_training_the_score_is_that_of_the_other_four(fz, tmp_path):
    source = with_splits(tmp_path / "leaky", TRAIN + HELD_OUT[:4], HELD_OUT)
    result = fz(*fit_arguments(source, "run", data__max_validation_chars=100_000))
    assert "Warning" not in result.err
    own = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    assert (own["left_out_pct"], own["num_documents"], own["train_overlap_pct"]) == (20, 16, 0)
    (tmp_path / "rest.jsonl").write_bytes(jsonl([{"text": text} for text in HELD_OUT[4:]]))

    def evaluated(*options):
        return json.loads(fz("evaluate", "run", "--json", "--prompts=0", *options).out)

    for found in (evaluated("--source=rest.jsonl", "--split=all"), evaluated()):
        assert found["bits_per_byte"] == pytest.approx(own["bits_per_byte"], rel=1e-6)
    named = evaluated("--source", source)
    assert (named["left_out_pct"], named["num_documents"], named["train_overlap_pct"]) == (0, 20, 20)


@pytest.mark.parametrize("shift", [0, 7, 49])
def test_a_shared_passage_goes_whole_and_the_rest_of_its_document_stays(shift, tmp_path):
    licence = prose(999, 6)
    trained = ["x" * shift + "\n" + licence + text for text in TRAIN]
    source = with_splits(tmp_path / "a", trained, [prose(200, 20) + licence + prose(201, 20)])
    corpus = stage(Source(source=str(source)))
    first, last = unseen_text(corpus, None).spans()
    assert prose(200, 20).startswith(first.text)
    assert prose(201, 20).endswith(last.text)
    assert min(len(first.text), len(last.text)) >= 900 - 70  # 49 visible characters, to the end of a word
    assert (last.before + last.text, first.cluster == last.cluster) == (next(corpus.validation.documents()), True)


def test_a_mixture_leaves_out_what_another_source_trains_on(tmp_path):
    first = with_splits(tmp_path / "a", TRAIN, HELD_OUT[:10])
    second = with_splits(tmp_path / "b", HELD_OUT[:5], HELD_OUT[10:])
    data = TextDataModule(source=[first, second], context_length=16)
    assert sorted(text for batch in data.val_dataloader() for text in batch) == sorted(HELD_OUT[5:])


def test_the_tuning_text_leaves_out_near_copies(tmp_path):
    texts = [f"{number}\n{TRAIN[0] if number % 2 else prose(number + 500)}" for number in range(400)]
    data = TextDataModule(source=with_splits(tmp_path / "a", texts, HELD_OUT), tuning=True, context_length=16)
    scored = [text for batch in data.val_dataloader() for text in batch]
    assert sorted(scored) == sorted(text for text in data.corpus.validation.documents() if TRAIN[0] not in text)
    assert 0 < len(scored) < data.corpus.validation.num_documents


def test_nothing_left_is_an_error_before_training(refused, tmp_path):
    assert "nothing is left" in refused(*fit_arguments(with_splits(tmp_path / "a", TRAIN, TRAIN[:9]), "run"))
    assert not (tmp_path / "run").exists()


CHAPTERS = [{"text": f"Novel {number % 40}. {prose(number, 2)}", "novel": f"n{number % 40}"} for number in range(400)]


def novels(texts):
    return {text.partition(".")[0] for text in texts}


@pytest.mark.parametrize(("name", "write"), [("a.jsonl", jsonl), ("a.csv", as_csv), ("a.parquet", as_parquet)])
def test_a_group_stays_in_one_split_and_counts_once_in_an_interval(name, write, fz, tmp_path):
    (tmp_path / name).write_bytes(write(CHAPTERS))
    options = [name, "--group=novel", "--validation_fraction=0.1"]
    dumps = (fz("corpus", *options, "--dump", "--split", split).out for split in ("train", "validation"))
    train, validation = ([json.loads(line)["text"] for line in dump.splitlines()] for dump in dumps)
    assert sorted(train + validation) == sorted(row["text"] for row in CHAPTERS)
    assert (len(novels(train)), len(novels(validation))) in [(36, 4), (35, 5)]
    assert f"Training has {len(novels(train))} groups" in fz("corpus", *options).out
    for is_tuning in (False, True):
        corpus = TextDataModule(source=name, group="novel", validation_fraction=0.1, tuning=is_tuning).corpus
        assert not novels(corpus.train.documents()) & novels(corpus.validation.documents())
        clusters = {(span.cluster, span.text.partition(".")[0]) for span in scored_spans(corpus, None)}
        assert len(clusters) == len(dict(clusters)) == len(novels(corpus.validation.documents())) > 1


def test_a_folder_is_grouped_by_its_first_level(tmp_path):
    for number, row in enumerate(CHAPTERS):
        path = tmp_path / "projects" / row["novel"] / f"part{number % 3}" / f"{number}.md"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(row["text"])
    corpus = stage(Source(source=str(tmp_path / "projects"), group="folder"))
    assert sum(corpus.num_groups) == 40
    assert not novels(corpus.train.documents()) & novels(corpus.validation.documents())


@pytest.mark.parametrize(
    ("files", "group", "message"),
    [
        ({"a.jsonl": jsonl(CHAPTERS)}, "book", "line 1: the row has no group 'book'"),
        ({"a.jsonl": jsonl(CHAPTERS[::40])}, "novel", "is one group"),
        ({"a.txt": b"one", "b.txt": b"two"}, "novel", "plain text, so it has no column 'novel'"),
        ({"train.jsonl": jsonl(CHAPTERS[:50]), "dev.jsonl": jsonl(CHAPTERS[50:53])}, "novel", "3 group.* in both"),
    ],
)
def test_a_group_that_cannot_be_kept_is_refused(files, group, message, tmp_path):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(FzError, match=message):
        stage(Source(source=str(tmp_path), group=group))
