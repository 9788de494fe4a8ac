"""Go on with the BPE of a Hugging Face tokenizer, on other text.

The new merges rank after all old ones, and no old merge has a new token in it. So a text is first cut exactly as
before, and a new token then stands for a run of the old ones.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import regex

from fz.errors import FzError
from fz.tokenizers.hugging_face import FILES_KEY, HuggingFaceTokenizer
from fz.tokenizers.interface import TokenizerProtocol
from fz.tokenizers.learning.merges import MergeLearner, most_frequent

_FIRST_SYMBOL = 0x10000  # while BPE learns, each old token is one character
_SUPERSEDED = ("vocab.json", "merges.txt", ".model")  # they would bring back the old vocabulary
_SPARE = 1.05  # a few merges may spell a token that there is already
_LAST_MERGE_RARITY = 8  # by Zipf's law, the last of N merges saves about one token in 8 × N
_is_in_word = regex.compile(r"▁?[\p{L}\p{M}]*").fullmatch
_is_letter = regex.compile(r"[\p{L}\p{M}]").fullmatch


def check_extendable(tokenizer: TokenizerProtocol) -> None:
    """Refuse any kind but byte-level BPE, and BPE with byte fallback."""
    wrapped = tokenizer.wrapped
    if wrapped is None or not wrapped.is_fast:
        kind = tokenizer.description if wrapped is None else f"a {type(wrapped).__name__}, without a tokenizer.json"
    else:
        content = json.loads(wrapped.backend_tokenizer.to_str())
        model = content["model"]
        if model["type"] != "BPE":
            kind = f"a {model['type']} tokenizer"
        elif model["continuing_subword_prefix"] or model["end_of_word_suffix"]:
            kind = "a BPE that marks where words end"
        elif model["byte_fallback"] or "ByteLevel" in json.dumps(content["pre_tokenizer"]):
            return
        else:
            kind = "a BPE without bytes"
    raise FzError(
        f"data.extend takes a Hugging Face tokenizer with byte-level BPE, or BPE with byte fallback, not {kind}. "
        "Leave it out, or replace the tokenizer with data.codec."
    )


def extended(old: TokenizerProtocol, batches: Iterable[list[str]], count: int) -> HuggingFaceTokenizer:
    """Return `old` with `count` further entries, learned from batches of text; fewer, if that runs out of merges."""
    check_extendable(old)
    files = {name: own for name, own in old.state()[FILES_KEY].items() if not name.endswith(_SUPERSEDED)}
    content = json.loads(files["tokenizer.json"])
    model, ids = content["model"], old.wrapped.get_vocab()
    names = {chr(_FIRST_SYMBOL + index): name for name, index in ids.items()}
    units = Counter[str]()
    for batch in batches:
        units.update(_units(old, batch, by_word=model["byte_fallback"]))
    units, new = _with_characters(units, names, old.byte_ids(), count) if model["byte_fallback"] else (units, [])

    barred = {*old.wrapped.added_tokens_decoder, *(old.byte_ids().values() if model["byte_fallback"] else ())}
    symbols = {symbol for unit in units for symbol in unit if ord(symbol) - _FIRST_SYMBOL not in barred}
    alphabet, known = "".join(sorted(symbols)), set(new)
    for left, right in MergeLearner().learn(units, alphabet, len(alphabet) + round(_SPARE * count) + 16):
        if left not in names or right not in names or len(new) == count:
            continue
        name = names[left] + names[right]
        if left + right not in names and name not in ids and name not in known:
            names[left + right] = name
            new.append(name)
            known.add(name)
        if left + right in names:
            model["merges"].append([names[left], names[right]])
    # An added token that the model itself lacks would get the first free id on loading.
    model["vocab"] = ids | {name: index for index, name in enumerate(new, max(ids.values()) + 1)}
    files["tokenizer.json"] = json.dumps(content, ensure_ascii=False).encode()
    return HuggingFaceTokenizer.from_state({FILES_KEY: files})


def _units(old: Any, texts: list[str], *, by_word: bool) -> Iterator[str]:
    """Yield the runs of tokens within which BPE may merge. Where there is no split to say so, those are words."""
    for encoding in old.encodings(texts):
        text, is_first = "".join(chr(_FIRST_SYMBOL + token) for token in encoding.ids), np.diff(encoding.word_ids) != 0
        if by_word:
            names = encoding.tokens
            is_apart = np.array([not (_is_in_word(name) or name.startswith("<0x")) for name in names], bool)
            is_first |= is_apart[:-1] | is_apart[1:] | np.array([name.startswith("▁") for name in names[1:]], bool)
        edges = [0, *(np.flatnonzero(is_first) + 1).tolist(), len(text)]
        yield from (text[start:stop] for start, stop in pairwise(edges))


def _with_characters(
    units: Counter[str], names: dict[str, str], byte_ids: dict[int, int], count: int
) -> tuple[Counter[str], list[str]]:
    """Give an entry to each character that falls back to bytes and is common enough. No merge can hold a byte."""
    byte_of = {chr(_FIRST_SYMBOL + token): byte for byte, token in byte_ids.items()}

    def among(low: int, high: int) -> str:
        return f"[{''.join(symbol for symbol, byte in byte_of.items() if low <= byte <= high)}]"

    spelled, savings = regex.compile(f"{among(0xC2, 0xF4)}{among(0x80, 0xBF)}+"), Counter[str]()
    for unit, uses in units.items():
        for run in spelled.findall(unit):
            savings[run] += uses * (len(run) - 1)
    least = sum(len(unit) * uses for unit, uses in units.items()) / (_LAST_MERGE_RARITY * count)
    chars = {run: bytes(map(byte_of.__getitem__, run)).decode() for run in most_frequent(savings, count)}
    chars = {run: char for run, char in chars.items() if savings[run] >= least}
    symbols = {run: chr(code) for code, run in enumerate(chars, ord(max(names)) + 1)}
    names |= {symbols[run]: char for run, char in chars.items()}
    # A sign stays apart from the word beside it.
    replacements = {run: own if _is_letter(chars[run]) else f" {own} " for run, own in symbols.items()}
    respelled = Counter[str]()
    for unit, uses in units.items():
        for part in spelled.sub(lambda match: replacements.get(match[0], match[0]), unit).split():
            respelled[part] += uses
    return respelled, list(chars.values())
