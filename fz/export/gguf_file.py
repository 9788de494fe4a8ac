"""Write a model as a GGUF file for llama.cpp, and measure how nearly that program's tokenizer gives fz's ids.

The vocabulary is of llama.cpp's type `llama`. That has no split and no list of merges: it joins the two neighbours that
make the token with the highest score, again and again. So it gives fz's ids wherever fz's split changes nothing.
"""

import heapq
import secrets
from collections.abc import Iterable, Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, cast

import numpy as np

from fz.codec.codec import PRESETS, Codec, operators_of
from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.eval.scored_text import TextChoice
from fz.export.tokenizer.encoding import exported_names
from fz.models.loading import LoadedModel, open_model
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID

_SPACE = "▁"
_MEASURED_CHARS = 200_000
_LEAST_AGREEMENT = 0.95
_TRANSPOSED = ("c_attn.weight", "c_proj.weight", "c_fc.weight")  # GPT-2 stores these as inputs × outputs


def export_gguf(origin: str, path: Path) -> str:
    """Write the file, which appears whole or not at all, and return what was measured of its ids."""
    try:
        import gguf
    except ImportError as error:
        raise FzError("A GGUF file needs the extra `gguf`: run `pip install gguf`.") from error
    if path.exists():
        raise FzError(f"{path} exists. Remove it, or choose another name for the file.")
    loaded = open_model(origin, hugging_face=False)
    tokenizer = _exportable_tokenizer(loaded)
    statement = _measured_agreement(loaded, tokenizer)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        writer = gguf.GGUFWriter(draft, loaded.model.config.model_type)
        writer.add_name(path.stem)
        writer.add_description(f"Trained by fz, with the codec {tokenizer.codec.name}. {statement}")
        _add_vocabulary(gguf, writer, tokenizer)
        _add_model(gguf, writer, loaded.model)
        for write in (writer.write_header_to_file, writer.write_kv_data_to_file, writer.write_tensors_to_file):
            write()
        writer.close()
        draft.replace(path)
    except OSError as error:
        raise FzError(f"Cannot write {path}: {error.strerror}. Free some space or choose another place.") from error
    finally:
        if draft.exists():
            draft.unlink()
    return statement


def _exportable_tokenizer(loaded: LoadedModel) -> CodecTokenizer:
    tokenizer, config = cast(CodecTokenizer, loaded.tokenizer), loaded.model.config
    if not tokenizer.has_codec or config.model_type not in ("gpt2", "qwen3"):
        raise FzError(
            "fz writes GGUF only for its own tokenizers and architectures. Export with --format hf, and give that "
            "folder to llama.cpp's convert_hf_to_gguf.py."
        )
    if operators_of(tokenizer.codec) or tokenizer.codec.split:
        able = [name for name in PRESETS if not operators_of(Codec.preset(name))]
        raise FzError(
            f"llama.cpp cannot run the {tokenizer.description}: it has no operators, nor a split of yours. GGUF works "
            f"for {', '.join(able)}. For this model, export with --format hf and use `transformers serve`."
        )
    if config.vocab_size != tokenizer.vocab_size:
        raise FzError("This model has tokens that were added to its export, and GGUF would lose them. Use --format hf.")
    if any(_SPACE in name for name in tokenizer.names):
        raise FzError(
            f"This vocabulary has the character {_SPACE}, which llama.cpp writes as a space. Use --format hf."
        )
    return tokenizer


def token_scores(tokenizer: CodecTokenizer) -> list[float]:
    """Return minus each token's rank. Under a split a word takes its space before the indentation does."""
    names, is_late = tokenizer.names, not tokenizer.codec.phrases  # phrases have learned that order
    return [
        -float(rank + len(names) * (is_late and name[0] in " \t" and name.isspace())) for rank, name in enumerate(names)
    ]


def _add_vocabulary(gguf: Any, writer: Any, tokenizer: CodecTokenizer) -> None:
    kinds = gguf.TokenType
    writer.add_tokenizer_model("llama")
    names = [name.replace(" ", _SPACE) for name in exported_names(tokenizer)]
    types = [kinds.CONTROL] * FIRST_BYTE_ID + [kinds.BYTE] * 256 + [kinds.NORMAL] * (len(names) - FIRST_TEXT_ID)
    if _SPACE not in names:  # llama.cpp would fall back to the bytes of that character, and not of a space
        names[FIRST_BYTE_ID + ord(" ")], types[FIRST_BYTE_ID + ord(" ")] = _SPACE, kinds.NORMAL
    writer.add_token_list(names)
    writer.add_token_scores(token_scores(tokenizer))
    writer.add_token_types(types)
    writer.add_bos_token_id(tokenizer.start_id)
    writer.add_eos_token_id(tokenizer.sep_id)
    writer.add_pad_token_id(tokenizer.pad_id)
    writer.add_add_bos_token(True)  # as `fz generate` reads a prompt
    writer.add_add_eos_token(False)
    writer.add_add_space_prefix(False)


def _add_model(gguf: Any, writer: Any, model: Any) -> None:
    config, is_gpt2 = model.config, model.config.model_type == "gpt2"
    writer.add_file_type(gguf.LlamaFileType.ALL_F32)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_head_count(config.num_attention_heads)
    if is_gpt2:
        writer.add_feed_forward_length(config.n_inner or 4 * config.n_embd)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
    else:
        writer.add_feed_forward_length(config.intermediate_size)
        writer.add_head_count_kv(config.num_key_value_heads)
        writer.add_key_length(config.head_dim)
        writer.add_value_length(config.head_dim)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[config.model_type.upper()], config.num_hidden_layers)
    for name, weight in model.named_parameters():  # a tied output layer is left out, as llama.cpp expects
        values = weight.detach().float().numpy()
        values = values.T if is_gpt2 and name.endswith(_TRANSPOSED) else values
        writer.add_tensor(names.get_name(name, (".weight", ".bias")), np.ascontiguousarray(values))


def _measured_agreement(loaded: LoadedModel, tokenizer: CodecTokenizer) -> str:
    try:
        if not loaded.record:
            raise FzError("its training text is not known")
        documents = list(TextChoice(loaded.record, {}).stage().validation.documents(_MEASURED_CHARS))
    except FzError:
        return "How nearly llama.cpp gives this model's ids was not measured, since its held-out text is not here."
    share, text = agreement(tokenizer, documents), f"{sum(map(len, documents)):,} held-out characters"
    warning = " That is few, so the model will do worse in llama.cpp than in fz." * (share < _LEAST_AGREEMENT)
    return f"On {text}, llama.cpp's rule gives {np.floor(1e4 * share) / 100:g}% of fz's tokens.{warning}"


def agreement(tokenizer: CodecTokenizer, documents: Iterable[str]) -> float:
    """Return the share of fz's tokens that llama.cpp's rule gives too, at the same place in the text."""
    lengths, rule, same, total = tokenizer.byte_lengths(), LlamaCppRule(tokenizer), 0, 0
    for text in (normalized(document, nfc=tokenizer.normalize) for document in documents):
        own, other = (
            set(zip(accumulate(lengths[ids].tolist()), ids, strict=True))
            for ids in (tokenizer.encode(text), list(rule.encode(text)))
        )
        same, total = same + len(own & other), total + len(own)
    return same / max(total, 1)


class LlamaCppRule:
    """Encodes as llama.cpp does with this vocabulary."""

    def __init__(self, tokenizer: CodecTokenizer) -> None:
        self._ids = {name: index for index, name in enumerate(tokenizer.names) if index >= FIRST_TEXT_ID}
        self._scores = token_scores(tokenizer)

    def encode(self, text: str) -> Iterator[int]:
        """Yield the ids of `text`."""
        ends, starts = list(range(1, len(text) + 1)), list(range(-1, len(text)))  # of the symbol that starts, ends here
        pairs: list[tuple[float, int, int]] = []

        def offer(start: int) -> None:
            if start >= 0 and ends[start] < len(text) and (token := self._ids.get(text[start : ends[ends[start]]])):
                heapq.heappush(pairs, (-self._scores[token], start, ends[ends[start]]))

        for start in range(len(text)):
            offer(start)
        while pairs:
            _, start, end = heapq.heappop(pairs)
            if 0 < (middle := ends[start]) < len(text) and ends[middle] == end:
                ends[start], ends[middle], starts[end] = end, 0, start
                offer(starts[start])
                offer(start)
        for symbol in (text[start:end] for start, end in enumerate(ends) if end):
            yield from (
                [self._ids[symbol]] if symbol in self._ids else (FIRST_BYTE_ID + byte for byte in symbol.encode())
            )
