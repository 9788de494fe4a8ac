"""Write an export's README: how to load it, how it was trained and what it scored."""

import re
from typing import Any

import yaml

from fz import __version__
from fz.codec.codec import operators_of
from fz.eval.summary import figure_rows, part_rows, scored_on
from fz.export.tokenizer.encoding import SPECIAL_NAMES
from fz.export.tokenizer.stock import has_stock_form
from fz.runtime.formatting import listed, markdown_block, markdown_text
from fz.tokenizers.compound import PART_NAMES
from fz.tokenizers.hugging_face import added_to_prompts
from fz.tokenizers.interface import TokenizerProtocol
from fz.tokenizers.round_trip import RoundTrip, loss_remark

_USAGE = """from transformers import AutoModelForCausalLM, AutoTokenizer

folder = "path/to/this/folder"
model = AutoModelForCausalLM.from_pretrained(folder{model_trust})
tokenizer = AutoTokenizer.from_pretrained(folder{trust})

inputs = tokenizer("The", return_tensors="pt"{reading})
length = {length}
output = model.generate(**inputs, max_length=length{constraint})
print(tokenizer.decode(output[0], skip_special_tokens=True))
"""
_LENGTH = "inputs.input_ids.shape[1] + 32"
_WITHOUT_CODE = {"trust": "", "model_trust": "", "constraint": "", "reading": ""}
_WITH_CODE = _WITHOUT_CODE | {
    "trust": ", trust_remote_code=True",
    "constraint": ", logits_processor=[tokenizer.grammar_constraint(length)]",
}
_USE_NOTES = f"""

- It adds no special token. In training, `{SPECIAL_NAMES[1]}` came between documents."""
_CODE_NOTES = f"""The tokenizer is this folder's Python code, so it needs `trust_remote_code=True`, not fz.{_USE_NOTES}
- To stop at a text, pass `stopping_criteria=tokenizer.stopping_criteria(["User:"])` to `generate`."""
_WINDOW_NOTES = """
- **Decode a reply whole.** An operator changes the tokens after it, so a server that decodes a few tokens at a time
  gives `WONDerful` for `WONDERFUL`, with no error. The streamers of `transformers` are right, and so is vLLM with fz
  installed beside it. Ask any other for token ids, and give those to `tokenizer.decode`."""
_COMPOUND_NOTES = """
- The model is Python code too. A position is {} ids in turn: {}. The layers run once a position.
- **Lengths count parts**, as in `max_new_tokens`, `max_length` and a server's usage. The context counts positions.
- A temperature, `top_k`, `top_p` and penalties act on each part. Keep a repetition penalty mild, since most positions
  share a case."""
_STOCK_NOTES = f"""The tokenizer is a stock `tokenizer.json`. The Python files are optional: with
`trust_remote_code=True` they add `tokenizer.grammar_constraint()`.{_USE_NOTES}
- As a stock one it pads on the right, for fine-tuning. To generate in batches, load it with `padding_side="left"`."""
_HUGGING_FACE_NOTES = "In training, text was put in NFC, and the tokenizer's end-of-text token came between documents."
_APPENDS = " This tokenizer appends that token to a prompt, unless it is called with `add_special_tokens=False`."
_LOSSES = """**The tokenizer {}.** The model can neither read nor write what is lost, and was never asked to predict it.
That flatters its scores."""
_PROBE = "def Main(x):\n\treturn  x  # Café {中文}"


def context_length(model: Any) -> int | None:
    """Return how many tokens a model of any architecture can take, or None if its config sets no limit."""
    return getattr(model.config.get_text_config(), "max_position_embeddings", None)


def model_card(
    name: str, model: Any, tokenizer: TokenizerProtocol, record: dict[str, Any], base: dict[str, Any] | None
) -> str:
    """Return the card in Markdown. `record` is the content of `fz_export.json`, and `base` the model it began as."""
    limit = context_length(model)
    context = f" and a context of {limit:,} positions" if limit else ""
    length = f"min({_LENGTH}, {limit})" if limit else _LENGTH
    tags, code = [model.config.model_type], _WITHOUT_CODE
    if tokenizer.has_codec:
        tags.append("functionalizer")
        kind = f"the `{tokenizer.codec.name}` setting of fz's Functionalizer codec (Makowski and Guter, 2026)"
        notes, code = (_STOCK_NOTES, _WITHOUT_CODE) if has_stock_form(tokenizer) else (_CODE_NOTES, _WITH_CODE)
        if len(tokenizer.part_sizes) > 1:
            names = PART_NAMES[: len(tokenizer.part_sizes)]
            notes += _COMPOUND_NOTES.format(len(names), listed(names))
            code = code | {"model_trust": code["trust"]}
        elif operators_of(tokenizer.codec):
            notes += _WINDOW_NOTES
    else:
        kind, notes = "a Hugging Face tokenizer that fz did not learn", _HUGGING_FACE_NOTES
        if record.get("config", {}).get("data", {}).get("extend"):
            kind = "a Hugging Face tokenizer, whose BPE fz has continued on the training text"
        wrapped = tokenizer.wrapped
        if wrapped is not None and not wrapped.is_fast and added_to_prompts(wrapped)[1]:  # its code cannot be changed
            notes, code = notes + _APPENDS, code | {"reading": ", add_special_tokens=False"}
    stock = "" if code["model_trust"] else "stock "
    metadata: dict[str, Any] = {"library_name": "transformers", "pipeline_tag": "text-generation", "tags": tags}
    metadata |= base or {}
    parts = [
        f"---\n{yaml.safe_dump({key: own for key, own in metadata.items() if own}, sort_keys=False)}---",
        "# " + re.sub(r"[^\w. -]", "-", name),
        f"A {stock}`{type(model).__name__}` with {model.num_parameters():,} parameters{context}, exported by fz "
        f"{__version__}. Its tokenizer has {tokenizer.vocab_size:,} entries. It is {kind}.",
        *_origin(base),
        *_losses(tokenizer, record.get("evaluation") or {}),
        "## Use",
        markdown_block(_USAGE.format(length=length, **code).strip(), "python"),
        notes,
        *_recipe(record),
    ]
    parts.append("## Scores")
    if evaluation := record.get("evaluation"):
        rows = [["Metric", "Value", "95% interval"], ["---", "---:", "---:"], *figure_rows(evaluation)]
        rows += part_rows(evaluation)
        rows = [[markdown_text(row[0]), *row[1:]] for row in rows]  # a task is named by its user
        parts += [scored_on(evaluation) + ".", "\n".join(f"| {' | '.join(row)} |" for row in rows)]
    else:
        parts.append("None were recorded for these weights. `fz evaluate` measures them.")
    return "\n\n".join(parts) + "\n"


def _origin(base: dict[str, Any] | None) -> list[str]:
    if not base:
        return []
    licence = base["license_name"] or base["license"]
    terms = f"whose licence is {licence}" if licence else "whose licence fz could not read: look it up"
    return [
        markdown_text(f"It was trained further from {base['base_model']}, {terms}. Its terms hold for this model too.")
    ]


def _losses(tokenizer: TokenizerProtocol, evaluation: dict[str, Any]) -> list[str]:
    """Say what the tokenizer loses of the scored text or, if that was never checked, of a line of our own."""
    remark = loss_remark(evaluation)
    if "lossless" not in evaluation:
        trip = RoundTrip(tokenizer)
        trip.add(_PROBE)
        remark = f"loses {', '.join(sorted(trip.kinds))}" if trip.kinds else ""
    return [_LOSSES.format(remark)] if remark else []


def _recipe(record: dict[str, Any]) -> list[str]:
    parts = []
    if spent := record.get("training"):
        parts.append(f"{spent['steps']:,} steps, {spent['tokens_seen']:,} tokens, {spent['chars_seen']:,} characters.")
    if config := record.get("config"):
        parts.append(markdown_block(yaml.safe_dump(config, sort_keys=False).strip(), "yaml"))
    return parts and ["## Recipe", *parts]
