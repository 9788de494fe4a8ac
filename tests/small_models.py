"""Small models and Hugging Face tokenizers that the tests make for themselves."""

import io
from functools import cache

import sentencepiece
import torch
from samples import python_documents
from tokenizers import ByteLevelBPETokenizer, SentencePieceBPETokenizer
from transformers import (
    GenerationConfig,
    GPT2Config,
    GPT2LMHeadModel,
    LlamaConfig,
    LlamaForCausalLM,
    LlamaTokenizer,
    PreTrainedTokenizerFast,
)

from fz.models.architectures import untrained_model
from fz.models.settings import ModelSettings
from fz.tokenizers.hugging_face import HuggingFaceTokenizer

OUTSIDE = {"byte-level": ByteLevelBPETokenizer, "sentencepiece": SentencePieceBPETokenizer}


@cache
def outside_tokenizer(name):
    learner = OUTSIDE[name]()
    learner.train_from_iterator(python_documents(30), 500, special_tokens=["<unk>", "</s>"], show_progress=False)
    return HuggingFaceTokenizer(PreTrainedTokenizerFast(tokenizer_object=learner, eos_token="</s>"))


@cache
def random_model_for(tokenizer):
    if len(tokenizer.part_sizes) == 1:
        return random_model(tokenizer.vocab_size)
    torch.manual_seed(0)
    return untrained_model(ModelSettings(num_layers=1, width=8, num_heads=1), tokenizer, 48).eval()


def random_model(vocab_size):
    torch.manual_seed(0)
    config = GPT2Config(vocab_size=vocab_size, n_positions=48, n_layer=1, n_embd=8, n_head=1, initializer_range=1.0)
    return GPT2LMHeadModel(config).eval()


@cache
def sentencepiece_model(model_type="bpe", **options):
    """Return the file of a model that is learned as Llama 2's was: `<s>` is 1, `</s>` is 2, and no text is lost."""
    file = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter("".join(python_documents(10)).splitlines()),
        model_writer=file,
        model_type=model_type,
        vocab_size=340,
        hard_vocab_limit=False,
        byte_fallback=True,
        split_digits=True,
        allow_whitespace_only_pieces=True,
        normalization_rule_name="identity",
        minloglevel=2,
        **{"remove_extra_whitespaces": False} | options,
    )
    return file.getvalue()


def save_llama(folder):
    """Save a chat model whose prompts begin with `<s>`, and which stops at `</s>` and at an added `<|turn|>`."""
    folder.mkdir()
    (folder / "tokenizer.model").write_bytes(sentencepiece_model())
    tokenizer = LlamaTokenizer.from_pretrained(folder, add_bos_token=True)
    tokenizer.add_special_tokens({"extra_special_tokens": ["<|turn|>"]})
    tokenizer.chat_template = {
        "default": "{{ bos_token }}{% for m in messages %}{{ m.role }}: {{ m.content }}<|turn|>{% endfor %}",
        "terse": "{{ messages[0].content }}",
    }
    tokenizer.save_pretrained(folder)
    shape = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    torch.manual_seed(0)
    config = LlamaConfig(vocab_size=len(tokenizer), max_position_embeddings=96, initializer_range=0.5, **shape)
    model = LlamaForCausalLM(config)
    model.generation_config = GenerationConfig(bos_token_id=1, eos_token_id=[2, 340], do_sample=True, temperature=0.6)
    model.save_pretrained(folder)
    return folder
