"""A Hugging Face tokenizer with further merges."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import CZECH, tricky_text
from small_models import outside_tokenizer, save_llama, sentencepiece_model

from fz.errors import FzError
from fz.tokenizers.extension import extended
from fz.tokenizers.loading import open_tokenizer


@pytest.fixture(scope="module", params=["byte-level", "llama"])
def pair(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("extension")
    old = (
        open_tokenizer(str(save_llama(folder / "old"))) if request.param == "llama" else outside_tokenizer("byte-level")
    )
    extended(old, [CZECH], 60).save(folder / "new")
    return old, open_tokenizer(str(folder / "new"))


def test_old_ids_stay_and_each_new_token_can_be_reached(pair):
    old, new = pair
    assert old.wrapped.get_vocab().items() < new.wrapped.get_vocab().items()
    assert new.vocab_size == old.vocab_size + 60
    for token in range(old.vocab_size, new.vocab_size):
        name = new.wrapped.convert_ids_to_tokens(token)
        assert [own.id for own in new.wrapped.backend_tokenizer.model.tokenize(name)] == [token]
    assert len(new.encode(CZECH[0])) < 0.5 * len(old.encode(CZECH[0]))
    assert new.encode("def get(x): 12") == old.encode("def get(x): 12")


@given(st.lists(st.one_of(tricky_text, st.sampled_from([*CZECH[0].split(" ")[:30], " ", "</s>"]))).map("".join))
def test_expanding_the_new_tokens_gives_the_old_ids_and_the_same_text(pair, text):
    old, new = pair
    parts, ids = dict(enumerate(new.old_parts(old), old.vocab_size)), new.encode(text)
    assert [own for token in ids for own in parts.get(token, [token])] == old.encode(text)
    assert new.decode(ids) == old.decode(old.encode(text))


def test_another_kind_is_refused_by_name(tokenizers, tmp_path):
    (tmp_path / "unigram.model").write_bytes(sentencepiece_model("unigram"))
    for tokenizer, name in [
        (open_tokenizer(str(tmp_path / "unigram.model")), "a Unigram tokenizer"),
        (outside_tokenizer("sentencepiece"), "a BPE without bytes"),
        (tokenizers["paper"], "paper"),
    ]:
        with pytest.raises(FzError, match=f"not .*{name}"):
            extended(tokenizer, [CZECH], 10)
