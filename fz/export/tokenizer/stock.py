"""Write the `tokenizer.json` of an export: a stock tokenizer where one gives fz's ids, and else one that fails."""

import json
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any

import regex
import tokenizers
from tokenizers import AddedToken, Regex, decoders, models, normalizers, pre_tokenizers

from fz.codec.codec import is_plain_bpe, operators_of
from fz.codec.instructions import MAX_PIECE_CHARS
from fz.export.tokenizer.batches import special_token_template
from fz.export.tokenizer.controls import OWN_NAMES
from fz.runtime.storage import read_json, write_json, write_text
from fz.tokenizers.bpe import Tokenizer, token_names
from fz.tokenizers.unigram import unigram_model
from fz.tokenizers.vocabulary import FIRST_TEXT_ID, Vocabulary

# A stock tokenizer makes a token of each special name in a text. Under these names a chat template can write the
# tokens, and a literal `[SEP]` stays text.
STOCK_NAMES = dict(zip(OWN_NAMES, ("<|fz_pad|>", "<|fz_sep|>"), strict=True))
_OWN_NAMES = {stock: own for own, stock in STOCK_NAMES.items()}
MODEL_INPUTS = ["input_ids", "attention_mask"]  # `token_type_ids` shift GPT-2's logits, and Qwen3 refuses them
_CASE_BOUNDARY = r"(?<=\p{Ll})(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll})"
_ANY = r"[\s\S]"
_UNICODE_PARTS = re.compile(r"\(\?i:(?P<caseless>[^)]*)\)|(?P<bracketed>\[[^\]]*\])|\\p\{\w+\}|\\[sS]")
_NAMED_CLASS = re.compile(r"\\p\{\w+\}|\\s")


def has_stock_form(tokenizer: Tokenizer) -> bool:
    """Tell whether `tokenizers` alone can give these ids.

    It has no operators, nor two tokens of one name. Its engine may read a user's split in another way.
    """
    codec = tokenizer.codec
    return not operators_of(codec) and not codec.split and _OWN_NAMES.keys().isdisjoint(token_names(tokenizer))


def write_blocking_file(path: Path) -> None:
    """Write a `tokenizer.json` that makes each stock class fail with the remedy, instead of giving other ids."""
    remedy = "this model needs its own tokenizer code: use AutoTokenizer with trust_remote_code=True"
    write_json(path, {"version": remedy, "added_tokens": [], "model": {"type": "BPE", "vocab": {}, "merges": []}})


def write_stock_files(path: Path, config_path: Path, tokenizer: Tokenizer, wrapper: Any) -> None:
    """Write a stock `tokenizer.json` with the added tokens of `wrapper`, and make the saved config fit it."""
    stock = stock_tokenizer(tokenizer)
    stock.add_tokens([_renamed(token, STOCK_NAMES) for token in wrapper.added_tokens_decoder.values()])
    stock.post_processor = special_token_template(wrapper)
    state = json.loads(stock.to_str())
    state["post_processor"] = _renamed(state["post_processor"], STOCK_NAMES)
    write_text(path, json.dumps(state, ensure_ascii=False))

    config = _renamed(read_json(config_path, "tokenizer config"), STOCK_NAMES)
    write_json(config_path, stock_config({name: value for name, value in config.items() if value is not None}))


def stock_config(config: dict[str, Any]) -> dict[str, Any]:
    """Return a tokenizer's config so that `transformers` 4 and 5 both take its `tokenizer.json` as it is."""
    config = {name: value for name, value in config.items() if name != "backend"}
    if isinstance(config.get("extra_special_tokens"), list):  # version 4 wants a mapping under this name
        config["additional_special_tokens"] = config.pop("extra_special_tokens")
    return config | {"tokenizer_class": "PreTrainedTokenizerFast", "model_input_names": MODEL_INPUTS}


def with_own_names(options: dict[str, Any]) -> dict[str, Any]:
    """Undo the renaming of `write_stock_files` in the options that `from_pretrained` has read."""
    return _renamed(options, _OWN_NAMES)


def stock_tokenizer(tokenizer: Tokenizer) -> tokenizers.Tokenizer:
    """Return the equal of a tokenizer that `has_stock_form`, without added tokens."""
    state = tokenizer.state()
    ids = {STOCK_NAMES.get(name, name): index for index, name in enumerate(token_names(tokenizer))}
    merges = [(left, right) for left, right in [*state["merges"], *state.get("phrases", [])]]
    # `ignore_merges` looks a piece up whole. The split cuts `<0x41>` and the special names, so none is ever found.
    has_pieces = not is_plain_bpe(tokenizer.codec)
    model: Any = models.BPE(ids, merges, byte_fallback=True, ignore_merges=has_pieces)
    if scores := tuple(map(tuple, state.get("scores", ()))):
        model = unigram_model(Vocabulary("", (), frozenset(), scores=scores), list(ids)[:FIRST_TEXT_ID])
    stock = tokenizers.Tokenizer(model)
    if tokenizer.normalize:
        stock.normalizer = normalizers.NFC()
    if has_pieces:
        stock.pre_tokenizer = _piece_cutter(state["split"], split_case=tokenizer.codec.split_case)
    stock.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    return stock


def _piece_cutter(pattern: str, *, split_case: bool) -> pre_tokenizers.PreTokenizer:
    cuts = [_spelled_out(pattern)]
    if split_case:
        cuts.append(f"{_ANY}+?(?:{_spelled_out(_CASE_BOUNDARY)}|(?!{_ANY}))")
    cuts.append(f"{_ANY}{{1,{MAX_PIECE_CHARS}}}")
    return pre_tokenizers.Sequence([pre_tokenizers.Split(Regex(cut), "isolated") for cut in cuts])


def _renamed(value: Any, names: dict[str, str]) -> Any:
    if isinstance(value, AddedToken):
        return AddedToken(**_renamed(value.__getstate__(), names))
    if isinstance(value, dict):
        return {key: _renamed(item, names) for key, item in value.items()}
    if isinstance(value, list):
        return [_renamed(item, names) for item in value]
    return names.get(value, value) if isinstance(value, str) else value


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
