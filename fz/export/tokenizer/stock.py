"""Write a stock `tokenizer.json`, where one gives fz's ids."""

import re
import sys
from functools import cache
from pathlib import Path
from typing import Any

import regex
import tokenizers
from tokenizers import Regex, decoders, models, normalizers, pre_tokenizers

from fz.codec.codec import is_plain_bpe, needs_own_code
from fz.codec.instructions import MAX_PIECE_CHARS
from fz.codec.split import split_pattern
from fz.export.tokenizer.batches import special_token_template
from fz.export.tokenizer.encoding import SPECIAL_NAMES, exported_names
from fz.runtime.storage import read_json, write_json, write_text
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.first_stage import unigram_model
from fz.tokenizers.interface import TokenizerProtocol
from fz.tokenizers.vocabulary import FIRST_TEXT_ID

MODEL_INPUTS = ["input_ids", "attention_mask"]  # `token_type_ids` shift GPT-2's logits, and Qwen3 refuses them
_CASE_BOUNDARY = r"(?<=\p{Ll})(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll})"
_ANY = r"[\s\S]"
_UNICODE_PARTS = re.compile(r"\(\?i:(?P<caseless>[^)]*)\)|(?P<bracketed>\[[^\]]*\])|\\p\{\w+\}|\\[sS]")
_NAMED_CLASS = re.compile(r"\\p\{\w+\}|\\s")


def has_stock_form(tokenizer: TokenizerProtocol) -> bool:
    """Tell whether `tokenizers` alone can give these ids. It cannot have two tokens of one name."""
    return not needs_own_code(tokenizer.codec) and set(SPECIAL_NAMES).isdisjoint(tokenizer.spellings())


def write_stock_files(path: Path, config_path: Path, tokenizer: CodecTokenizer, wrapper: Any) -> None:
    """Write a stock `tokenizer.json` with the added tokens of `wrapper`, and make the saved config fit it."""
    stock = stock_tokenizer(tokenizer)
    stock.add_tokens(list(wrapper.added_tokens_decoder.values()))
    stock.post_processor = special_token_template(wrapper)
    write_text(path, stock.to_str())
    config = read_json(config_path, "tokenizer config")
    write_json(config_path, stock_config({name: value for name, value in config.items() if value is not None}))


def stock_config(config: dict[str, Any]) -> dict[str, Any]:
    """Return a tokenizer's config so that `transformers` 4 and 5 both take its `tokenizer.json` as it is."""
    config = {name: value for name, value in config.items() if name != "backend"}
    if isinstance(config.get("extra_special_tokens"), list):  # version 4 wants a mapping under this name
        config["additional_special_tokens"] = config.pop("extra_special_tokens")
    return config | {"tokenizer_class": "PreTrainedTokenizerFast", "model_input_names": MODEL_INPUTS}


def stock_tokenizer(tokenizer: CodecTokenizer) -> tokenizers.Tokenizer:
    """Return the equal of a tokenizer that `has_stock_form`, without added tokens."""
    vocabulary, codec = tokenizer.vocabulary, tokenizer.codec
    ids = {name: index for index, name in enumerate(exported_names(tokenizer))}
    merges = [*vocabulary.merges, *vocabulary.phrases]
    # `ignore_merges` looks a piece up whole. The split cuts `<0x41>` and the special names, so none is ever found.
    has_pieces = not is_plain_bpe(codec)
    model: Any = models.BPE(ids, merges, byte_fallback=True, ignore_merges=has_pieces)
    if vocabulary.scores:
        model = unigram_model(vocabulary, list(ids)[:FIRST_TEXT_ID])
    stock = tokenizers.Tokenizer(model)
    if tokenizer.normalize:
        stock.normalizer = normalizers.NFC()
    if has_pieces:
        stock.pre_tokenizer = _piece_cutter(split_pattern(codec.join_marks), split_case=codec.split_case)
    stock.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    return stock


def _piece_cutter(pattern: str, *, split_case: bool) -> pre_tokenizers.PreTokenizer:
    cuts = [_spelled_out(pattern)]
    if split_case:
        cuts.append(f"{_ANY}+?(?:{_spelled_out(_CASE_BOUNDARY)}|(?!{_ANY}))")
    cuts.append(f"{_ANY}{{1,{MAX_PIECE_CHARS}}}")
    return pre_tokenizers.Sequence([pre_tokenizers.Split(Regex(cut), "isolated") for cut in cuts])


def _spelled_out(pattern: str) -> str:
    """List the characters of each class, since the engine of `tokenizers` knows another version of Unicode."""

    def spell(part: re.Match[str]) -> str:
        if part["caseless"]:
            return "(?:" + re.sub("[a-z]", lambda letter: f"[{_ranges(f'(?i:{letter[0]})')}]", part["caseless"]) + ")"
        bracketed = part["bracketed"] or (r"[^\s]" if part[0] == r"\S" else f"[{part[0]}]")
        return _NAMED_CLASS.sub(lambda name: _ranges(name[0]), bracketed)

    return _UNICODE_PARTS.sub(spell, pattern)


@cache
def _ranges(one_char: str) -> str:
    """Return what goes between brackets to match the characters that a pattern of `regex` matches."""
    runs = regex.findall(f"{one_char}+", _all_chars())
    return "".join(run if len(run) < 3 else f"{run[0]}-{run[-1]}" for run in runs)


@cache
def _all_chars() -> str:
    return "".join(map(chr, range(sys.maxunicode + 1)))
