"""Write a model as a GGUF file, if llama.cpp can give exactly its ids.

llama.cpp has two kinds of BPE. Its type `llama` works on characters and falls back to bytes, as fz does, but has no
split: it suits a tokenizer that has none. Its type `gpt2` has fz's split, but works on bytes: it suits a tokenizer in
whose alphabet each character is at most two bytes, and so at most one merge.
"""

import re
import secrets
from pathlib import Path
from typing import Any, cast

import numpy as np
from transformers.convert_slow_tokenizer import bytes_to_unicode

from fz.codec.codec import is_plain_bpe, needs_own_code
from fz.errors import FzError
from fz.export.folder import generation_config
from fz.export.tokenizer.encoding import exported_names
from fz.export.tokenizer_files import own_wrapper
from fz.models.loading import LoadedModel, open_model
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID

_SPACE = "▁"
_TRANSPOSED = ("c_attn.weight", "c_proj.weight", "c_fc.weight")  # GPT-2 stores these as inputs × outputs
# llama.cpp takes a token with such a name for a control token, at many of which it stops.
_is_control_name = re.compile(
    r"<[|｜].*>|<.*[|｜]>|[_▁]?<(/s|eos|EOT|PRE|SUF|MID|PAD|REPO|reponame|seed:eos|(fim|end_of)[-_]\w+)>|\[(EO[ST]|PAD)\]"
).fullmatch


def export_gguf(origin: str, path: Path) -> None:
    """Write the file, which appears whole or not at all."""
    try:
        import gguf
    except ImportError as error:
        raise FzError("A GGUF file needs the extra `gguf`: run `pip install gguf`.") from error
    if path.exists():
        raise FzError(f"{path} exists. Remove it, or choose another name for the file.")
    loaded = open_model(origin, hugging_face=False)
    tokenizer = cast(CodecTokenizer, loaded.tokenizer)
    if not tokenizer.has_codec or loaded.model.config.model_type not in ("gpt2", "qwen3"):
        raise FzError(
            "fz writes GGUF only for its own tokenizers and architectures. Export with --format hf, and give that "
            "folder to llama.cpp's convert_hf_to_gguf.py."
        )
    if obstacle := why_not_exact(tokenizer):
        raise FzError(
            f"llama.cpp cannot give the ids of this {tokenizer.description}: {obstacle}. GGUF works for phrases and "
            "bytes. For this model, export with --format hf and use `transformers serve` or vLLM."
        )
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        writer = gguf.GGUFWriter(partial, loaded.model.config.model_type)
        writer.add_name(path.stem)
        writer.add_description(f"Trained by fz, with the codec {tokenizer.codec.name}.")
        _add_vocabulary(gguf, writer, loaded, tokenizer)
        _add_model(gguf, writer, loaded.model)
        for write in (writer.write_header_to_file, writer.write_kv_data_to_file, writer.write_tensors_to_file):
            write()
        writer.close()
        partial.replace(path)
    except OSError as error:  # NumPy reports a short write without its cause
        cause = error.strerror or "No space left on device"
        raise FzError(f"Cannot write {path}: {cause}. Free some space or choose another place.") from error
    finally:
        if partial.exists():
            partial.unlink()


def why_not_exact(tokenizer: CodecTokenizer) -> str:
    """Return why llama.cpp would give other ids for some text, or nothing."""
    codec, names = tokenizer.codec, tokenizer.names[FIRST_TEXT_ID:]
    if needs_own_code(codec) or codec.split_case:
        return "it has no operators, nor this split"
    if codec.algorithm == "unigram":
        return "its unigram model does not fall back to bytes"
    if control := next(filter(_is_control_name, names), None):
        return f"it would take the learned token {control!r} for a control token"
    if _has_no_split(tokenizer):
        return next((f"it cannot hold a token with {char!a}" for char in "\0" + _SPACE if char in names), "")
    wide = next((char for char in tokenizer.vocabulary.alphabet if len(char.encode()) > 2), None)
    return f"beside {wide!r}, it would drop unseen characters that begin with the same two bytes" if wide else ""


def _has_no_split(tokenizer: CodecTokenizer) -> bool:
    return is_plain_bpe(tokenizer.codec) or not tokenizer.vocabulary.merges


def _add_vocabulary(gguf: Any, writer: Any, loaded: LoadedModel, tokenizer: CodecTokenizer) -> None:
    kinds, names = gguf.TokenType, exported_names(tokenizer)
    types = [kinds.CONTROL] * FIRST_BYTE_ID + [kinds.BYTE] * 256 + [kinds.NORMAL] * (len(names) - FIRST_TEXT_ID)
    if _has_no_split(tokenizer):
        spelling = {ord(" "): _SPACE}
        names = [name.translate(spelling) for name in names]
        writer.add_tokenizer_model("llama")
        writer.add_add_space_prefix(False)
    else:
        spelling, vocabulary = bytes_to_unicode(), tokenizer.vocabulary

        def spelled(text: str) -> str:
            return text.encode().decode("latin-1").translate(spelling)

        names[FIRST_TEXT_ID:] = map(spelled, names[FIRST_TEXT_ID:])
        pairs = [spelled(char) for char in vocabulary.alphabet if not char.isascii()]
        writer.add_tokenizer_model("gpt2")
        writer.add_tokenizer_pre("qwen35" if tokenizer.codec.join_marks else "qwen2")
        writer.add_token_merges([" ".join(pair) for pair in [*pairs, *(map(spelled, m) for m in vocabulary.merges)]])
    for byte in (byte for byte, name in spelling.items() if name not in names):  # it is looked up under that name
        names[FIRST_BYTE_ID + byte], types[FIRST_BYTE_ID + byte] = spelling[byte], kinds.NORMAL

    wrapper = own_wrapper(tokenizer, None, loaded.inherited)
    added = wrapper.added_tokens_decoder
    for index in range(len(names), loaded.model.config.vocab_size):
        names.append(added[index].content if index in added else f"<|fz_unused_{index}|>")
        types.append(kinds.USER_DEFINED if index in added and not added[index].special else kinds.CONTROL)
    writer.add_token_list(names)
    writer.add_token_scores([-float(rank) for rank in range(len(names))])
    writer.add_token_types(types)
    stop_ids = np.ravel(generation_config(loaded, wrapper).eos_token_id).tolist()
    writer.add_bos_token_id(tokenizer.start_id)
    writer.add_eos_token_id(stop_ids[0])
    writer.add_eot_token_id(stop_ids[-1])
    writer.add_pad_token_id(tokenizer.pad_id)
    writer.add_add_bos_token(True)  # as `fz generate` reads a prompt
    writer.add_add_eos_token(False)
    if template := wrapper.chat_template:
        named = (
            [{"name": name, "template": own} for name, own in template.items()] if isinstance(template, dict) else []
        )
        writer.add_chat_template(named or template)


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
