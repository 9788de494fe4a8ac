"""Small models and Hugging Face tokenizers that the tests make for themselves."""

from functools import cache

import torch
from samples import python_documents
from tokenizers import ByteLevelBPETokenizer, SentencePieceBPETokenizer
from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

from fz.tokenizers.hugging_face import HuggingFaceTokenizer

OUTSIDE = {"bytes": ByteLevelBPETokenizer, "sentencepiece": SentencePieceBPETokenizer}


@cache
def outside_tokenizer(name):
    learner = OUTSIDE[name]()
    learner.train_from_iterator(python_documents(30), 500, special_tokens=["<unk>", "</s>"], show_progress=False)
    return HuggingFaceTokenizer(PreTrainedTokenizerFast(tokenizer_object=learner, eos_token="</s>"))


@cache
def random_model(vocab_size):
    torch.manual_seed(0)
    config = GPT2Config(vocab_size=vocab_size, n_positions=48, n_layer=1, n_embd=8, n_head=1, initializer_range=1.0)
    return GPT2LMHeadModel(config).eval()
