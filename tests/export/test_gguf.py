import shutil

import gguf
import pytest
from commands import MODERN
from export.servers import NEW_POSITIONS, PROMPTS, greedy, serving, streamed, trained
from samples import python_documents
from transformers import AutoModelForCausalLM, AutoTokenizer

from fz.codec import Tokenizer
from fz.export.gguf_file import why_not_exact


@pytest.mark.skipif(not shutil.which("llama-server"), reason="llama.cpp is not on the PATH; conda-forge has it")
@pytest.mark.parametrize(("codec", "recipe"), [("baseline", {}), ("phrases", MODERN), ("bytes", MODERN)])
def test_llama_cpp_gives_fzs_ids_and_greedy_text(codec, recipe, fz, corpus_file, tmp_path):
    model, tokenizer = trained(corpus_file, tmp_path / "run", codec, **recipe)
    assert fz("export", "run", "model.gguf").status == 0
    text = "".join(python_documents(3, seed=9)) + "))(a  ☃ [SEP]\t\t<0x41> \0 Žluť 中文。हिन्दी </s>\r\n"
    with serving(["llama-server", "--model", "model.gguf", "--threads", "1"], tmp_path / "log") as client:
        address = str(client.base_url).replace("v1/", "tokenize")
        assert client.post(address, body={"content": text}, cast_to=object)["tokens"] == tokenizer.encode(text)
        assert streamed(client, PROMPTS[:1], model="model", max_tokens=NEW_POSITIONS) == greedy(model, tokenizer)[:1]


def test_a_gguf_holds_the_weights_the_added_tokens_and_the_chat_template(fz, refused, corpus_file, tmp_path):
    trained(corpus_file, tmp_path / "run", "phrases", steps=1)
    assert fz("export", "run", "tuned").status == 0
    model, tokenizer = AutoModelForCausalLM.from_pretrained("tuned"), AutoTokenizer.from_pretrained("tuned")
    tokenizer.add_special_tokens({"eos_token": "<|end|>"})
    tokenizer.chat_template = "{{ messages[0].content }}<|end|>"
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    model.generation_config.eos_token_id = tokenizer.eos_token_id
    for part in (model, tokenizer):
        part.save_pretrained("tuned")
    assert fz("export", "tuned", "a.gguf").status == 0
    reader = gguf.GGUFReader(tmp_path / "a.gguf")
    tensors = {tensor.name: tensor.data for tensor in reader.tensors}
    assert (model.transformer.h[0].mlp.c_fc.weight.detach().numpy() == tensors["blk.0.ffn_up.weight"].T).all()
    stored = {name: field.contents() for name, field in reader.fields.items()}
    assert stored["tokenizer.chat_template"] == tokenizer.chat_template
    assert stored["tokenizer.ggml.tokens"][stored["tokenizer.ggml.eos_token_id"]] == "<|end|>"
    assert "exists" in refused("export", "run", "a.gguf")
    assert "named as a GGUF file" in refused("export", "run", "b.gguf", "--format=hf")


def test_a_full_disk_is_named_and_leaves_no_file(fz, refused, corpus_file, tmp_path, monkeypatch):
    def write_short(*arguments, **options):
        raise OSError("1024 requested and 3 written")  # as NumPy does

    trained(corpus_file, tmp_path / "run", "bytes", steps=1)
    monkeypatch.setattr(gguf.GGUFWriter, "write_tensors_to_file", write_short)
    assert "No space left on device" in refused("export", "run", "a.gguf")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.parametrize(
    ("codec", "text", "obstacle"),
    [
        ("paper", "a", "no operators"),
        ("compound", "a", "no operators"),
        ("unigram", "some text", "unigram"),
        ("baseline", "a — b", "drop unseen characters"),
        ("baseline", "café\0", ""),
        ("phrases", "a — b", ""),
        ("phrases", "a\0b", r"with '\x00'"),
        ("phrases", "</s>", "learned token '</s>'"),
    ],
)
def test_what_llama_cpp_would_read_otherwise_is_refused(codec, text, obstacle):
    found = why_not_exact(Tokenizer.train([text] * 9, codec, 800))
    assert obstacle in found if obstacle else not found
