import json
import struct

import numpy as np
import pytest
import tokenizers
from made_up_files import jsonl
from samples import HARD_TEXTS, PRESETS, python_documents
from small_models import outside_tokenizer
from transformers import PreTrainedTokenizerFast

from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.export import shards
from fz.tokenizers.loading import open_tokenizer


@pytest.fixture
def tokenize(fz, tmp_path, monkeypatch):
    for name, value in {"SHARD_TOKENS": 1000, "BATCH_CHARS": 1500, "_BATCHES_PER_SAVE": 3, "_BLOCK_TOKENS": 64}.items():
        monkeypatch.setattr(shards, name, value)
    monkeypatch.setattr(shards, "_STRETCH_CHARS", 400)
    (tmp_path / "a.jsonl").write_bytes(jsonl([{"text": text} for text in python_documents(40) + HARD_TEXTS[1:]]))

    def run(output, tokenizer="dense", *more):
        options = ["--output", output, "--validation_fraction=0.2"]
        options += {"outside": [], "bytes": ["--normalize=false"]}.get(
            tokenizer, ["--vocab_size=700", "--normalize=false"]
        )
        return fz("tokenize", "a.jsonl", "--tokenizer", tokenizer, "--workers=1", *options, *more)

    return run


def entries_of(ids, meta):
    return np.concatenate([part["first_entry"] + ids // part["stride"] % part["size"] for part in meta["parts"]])


def written(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


@pytest.mark.parametrize("name", [*PRESETS, "outside"])
def test_shards_decode_to_the_documents_and_count_their_bytes(name, tokenize, tmp_path):
    outside_tokenizer("byte-level").save(tmp_path / "outside")
    assert tokenize("out", name).status == 0
    folder, corpus = tmp_path / "out", stage(Source(source="a.jsonl", validation_fraction=0.2))
    meta, tokenizer = json.loads((folder / "meta.json").read_text()), open_tokenizer(str(folder / "tokenizer"))
    assert len(meta["train"]["files"]) > 1
    for split in ("train", "validation"):
        ids = np.concatenate([np.fromfile(path, meta["dtype"]) for path in sorted(folder.glob(f"{split}-0*.bin"))])
        *rows, rest = np.split(ids, np.flatnonzero(ids == meta["sep_id"]) + 1)
        texts = [tokenizer.decode(row.tolist()) for row in rows]
        if name == "outside":  # it is given NFC
            texts = [text.replace("K", "\u212a", 1).replace("Å", "\u212b") if "İ" in text else text for text in texts]
        assert (sorted(texts), len(rest)) == (sorted(getattr(corpus, split).documents()), 0)
        counts, lengths = meta[split], np.load(folder / "token_bytes.npy")
        assert [counts[key] for key in ("num_tokens", "num_documents")] == [len(ids), len(rows)]
        assert counts["sum_of_token_bytes"] == pytest.approx(lengths[entries_of(ids, meta)].sum())
        assert name == "outside" or counts["num_bytes"] == len("".join(texts).encode())
        if name in ("baseline", "phrases", "compound", "bytes", "unigram", "outside"):
            assert counts["sum_of_token_bytes"] == counts["num_bytes"]
        elif split == "validation":
            assert counts["sum_of_token_bytes"] == pytest.approx(counts["num_bytes"])


@pytest.mark.parametrize("kind", ["flat", "megatron"])
def test_any_number_of_workers_and_of_interruptions_give_the_same_bytes(kind, tokenize, tmp_path, monkeypatch):
    assert (
        tokenize("one", "dense", "--format", kind).status
        == tokenize("two", "dense", "--format", kind, "--workers=2").status
        == 0
    )
    encode, calls = shards._encode, []

    def encode_or_stop(*arguments):
        calls.append(None)
        if len(calls) % 5 == 0:
            raise KeyboardInterrupt
        return encode(*arguments)

    monkeypatch.setattr(shards, "_encode", encode_or_stop)
    statuses = [tokenize("stopped", "dense", "--format", kind).status for _ in range(7)]
    assert (statuses[:2], statuses[-1]) == ([130, 130], 0)
    assert written(tmp_path / "one") == written(tmp_path / "two") == written(tmp_path / "stopped")
    assert "have another tokenizer" in tokenize("one", "baseline", "--format", kind).err
    assert "holds other files" in tokenize(".").err


@pytest.mark.parametrize("damage", [lambda data: data[:-2], lambda data: data[::-1], None])
@pytest.mark.parametrize("name", ["train.bin", "train.idx"])
def test_damaged_shards_are_not_called_done(name, damage, tokenize, tmp_path):
    assert tokenize("out", "bytes", "--format=megatron").status == 0
    path = tmp_path / "out" / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    assert f"are damaged, first at {name}" in tokenize("out", "bytes", "--format=megatron").err


def test_a_document_has_the_start_token_of_training_and_a_literal_end_token_stays_text(fz, tmp_path):
    pieces = [(piece, -1.0) for piece in ["<unk>", "<s>", "</s>", *"<>/s ab0123456789"]]
    backend = tokenizers.Tokenizer(tokenizers.models.Unigram(pieces, 0))
    backend.decoder = tokenizers.decoders.Fuse()
    PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>").save_pretrained("theirs")
    texts = [f"a </s> b <s>{number}" for number in range(40)]
    (tmp_path / "a.jsonl").write_bytes(jsonl([{"text": text} for text in texts]))
    assert fz("tokenize", "a.jsonl", "--tokenizer=theirs", "--output=out", "--format=megatron").status == 0
    ids, tokenizer = np.fromfile("out/train.bin", "<u2"), open_tokenizer("theirs")
    *rows, _ = np.split(ids, np.flatnonzero(ids == 2) + 1)
    assert len(rows) == json.loads((tmp_path / "out" / "meta.json").read_text())["train"]["num_documents"]
    assert all(np.flatnonzero(row == 1).tolist() == [0] and tokenizer.decode(row.tolist()) in texts for row in rows)
    assert tokenizer.align(texts[0]).ids == tokenizer.encode(texts[0])


def test_megatrons_index_has_its_documented_layout(tokenize, tmp_path):
    assert tokenize("out", "baseline", "--format=megatron").status == 0
    index, ids = (tmp_path / "out" / "train.idx").read_bytes(), np.fromfile(tmp_path / "out" / "train.bin", "<u2")
    ends = np.flatnonzero(ids == 1) + 1
    starts, count = np.append(0, ends[:-1]), len(ends)
    assert index[:34] == b"MMIDIDX\0\0" + struct.pack("<QBQQ", 1, 8, count, count + 1)
    expected = [(ends - starts).astype("<i4"), (2 * starts).astype("<i8"), np.arange(count + 1, dtype="<i8")]
    assert index[34:] == b"".join(map(bytes, expected))
