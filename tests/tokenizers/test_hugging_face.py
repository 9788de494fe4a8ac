"""Other people's tokenizers, as the files that they have."""

import json
import sys

import pytest
import sentencepiece
import tokenizers as library
from commands import fit_arguments
from samples import HARD_TEXTS, python_documents
from small_models import save_llama, sentencepiece_model
from transformers import AutoTokenizer

from fz.errors import FzError
from fz.models import load_model
from fz.tokenizers.loading import open_tokenizer, restored_tokenizer
from fz.tokenizers.round_trip import describe_losses

TEXT = "  def getName(café):\n\treturn 12  # ☃"


def byte_level(specials):
    learner = library.ByteLevelBPETokenizer()
    learner.train_from_iterator(python_documents(5), 400, special_tokens=list(specials), show_progress=False)
    return library.Tokenizer.from_str(learner.to_str())


@pytest.mark.parametrize(
    ("specials", "template", "encoding", "ends"),
    [
        (["<pad>", "<|endoftext|>"], None, "utf-8", (1, 1)),
        (["<s>", "</s>"], "<s> $A", "utf-8-sig", (0, 1)),
        (["<fin>"], "$A <fin>", "utf-16", (0, 0)),
        ([], None, "utf-8", (400, 400)),
    ],
)
def test_a_tokenizer_json_is_read_with_its_start_and_end(specials, template, encoding, ends, tmp_path):
    theirs = byte_level(specials)
    ids = theirs.encode(TEXT).ids
    theirs.enable_truncation(4)
    if template:
        theirs.post_processor = library.processors.TemplateProcessing(template, special_tokens=[(specials[0], 0)])
    (tmp_path / "tokenizer.json").write_text(theirs.to_str(), encoding=encoding)
    for tokenizer in (open_tokenizer(str(tmp_path / "tokenizer.json")), open_tokenizer(str(tmp_path))):
        stored = restored_tokenizer(tokenizer.state(), "It")
        assert (stored.encode(TEXT), stored.start_id, stored.sep_id) == (ids, *ends)


@pytest.mark.parametrize("model_type", ["bpe", "unigram"])
@pytest.mark.parametrize("options", [{}, {"remove_extra_whitespaces": True}, {"add_dummy_prefix": False}], ids=str)
def test_a_sentencepiece_model_gives_the_ids_of_that_library(model_type, options, tmp_path):
    (tmp_path / "mine.model").write_bytes(sentencepiece_model(model_type, **options))
    tokenizer = restored_tokenizer(open_tokenizer(str(tmp_path / "mine.model")).state(), "It")
    texts = [TEXT, HARD_TEXTS[6], *python_documents(2, seed=1)]
    theirs = sentencepiece.SentencePieceProcessor(str(tmp_path / "mine.model"))
    assert tokenizer.encode_batch(texts) == list(map(tokenizer.encode, texts)) == theirs.encode(texts)
    assert tokenizer.decode(tokenizer.encode(TEXT)) == theirs.decode(theirs.encode(TEXT))
    assert (tokenizer.start_id, tokenizer.sep_id) == (1, 2)


def test_a_file_with_dropout_trains_and_has_one_score(fz, corpus_file, tmp_path):
    theirs = byte_level(["</s>"])
    theirs.model.dropout = 0.5
    theirs.save("mine.json")
    result = fz(*fit_arguments(corpus_file, "run", data__tokenizer="mine.json", trainer__max_steps=1))
    assert "has dropout" in result.err
    assert load_model("run")[1].encode(TEXT * 9) == byte_level(["</s>"]).encode(TEXT * 9).ids
    again = json.loads(fz("evaluate", "run", "--prompts=0", "--json").out)["bits_per_byte"]
    assert again == pytest.approx(json.loads((tmp_path / "run" / "evaluation.json").read_text())["bits_per_byte"])


def test_llama_2s_tokenizer_loses_nothing_of_a_sample_that_is_cut_before_a_space(tmp_path):
    tokenizer = open_tokenizer(str(save_llama(tmp_path / "llama")))
    pieces = [" return x", "    return x\n", "\n x", "x "]
    assert tokenizer.decode(tokenizer.encode(pieces[0])) != pieces[0]
    assert describe_losses(tokenizer, pieces) == ""


@pytest.mark.parametrize("package", ["sentencepiece", "protobuf"])
def test_a_missing_package_is_named(package, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise ValueError("`tiktoken` is required to read a `tiktoken` file.")  # what transformers then says

    (tmp_path / "spiece.model").write_bytes(sentencepiece_model())
    (tmp_path / "tokenizer_config.json").write_text('{"tokenizer_class": "T5Tokenizer"}')
    monkeypatch.setitem(sys.modules, package.replace("protobuf", "google.protobuf"), None)
    monkeypatch.setattr(AutoTokenizer, "from_pretrained", fail)
    for path in (tmp_path, tmp_path / "spiece.model"):
        with pytest.raises(FzError, match=f"needs {package}. Run `pip install {package}`"):
            open_tokenizer(str(path))


def test_an_unknown_word_is_not_blamed_on_the_network(monkeypatch):
    def fail(*arguments, **options):
        raise OSError("We couldn't connect to the hub.")

    monkeypatch.setattr(AutoTokenizer, "from_pretrained", fail)
    with pytest.raises(FzError, match=r"'dnese' is neither a path .* nor a preset .* Did you mean dense") as refusal:
        open_tokenizer("dnese")
    assert "connect" not in str(refusal.value)
    assert open_tokenizer("dense", python_documents(3), 700).codec.name == "dense"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("vocab.json", b'{"a": 0}', "no file of the tokenizers library"),
        ("tokenizer.json", b'{"version": "1.0", "mod', "damaged"),
        ("tokenizer.model", b"IQ== 0\nIg== 1\n", "no SentencePiece model"),
        ("empty.model", b"", "no SentencePiece model"),
        ("merges.txt", b"a b", "no tokenizer file"),
        ("gone.json", None, "does not exist"),
    ],
)
def test_a_file_that_is_no_tokenizer_is_refused(name, content, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(FzError, match=message):
        open_tokenizer(name)
