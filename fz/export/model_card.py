"""Write an export's README: how to load it, how it was trained and what it scored."""

import re
from typing import Any

import yaml

from fz import __version__
from fz.codec import Tokenizer
from fz.eval.labels import figure_rows, scored_on

_USAGE = """from transformers import AutoModelForCausalLM, AutoTokenizer

folder = "path/to/this/folder"
model = AutoModelForCausalLM.from_pretrained(folder)
tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=True)

inputs = tokenizer("The", return_tensors="pt")
length = min(inputs.input_ids.shape[1] + 32, model.config.n_positions)
output = model.generate(**inputs, max_length=length, logits_processor=[tokenizer.grammar_constraint(length)])
print(tokenizer.decode(output[0], skip_special_tokens=True))
"""


def model_card(name: str, model: Any, tokenizer: Tokenizer, record: dict[str, Any]) -> str:
    """Return the card in Markdown. `record` is the content of `fz_export.json`."""
    parts = [
        "---\nlibrary_name: transformers\npipeline_tag: text-generation\ntags: [gpt2, functionalizer]\n---",
        "# " + re.sub(r"[^\w. -]", "-", name),
        f"A GPT-2 with {model.num_parameters():,} parameters and a context of {model.config.n_positions} tokens, "
        f"exported by fz {__version__}. Its tokenizer is a BPE of {tokenizer.vocab_size:,} entries over the "
        f"`{tokenizer.codec.name}` setting of the Functionalizer codec (Makowski and Guter, 2026).",
        "## Use",
        "The model is a stock GPT-2. The tokenizer is the Python code in this folder, so it needs "
        "`trust_remote_code=True`, but not fz. It adds no special token; in training, `[SEP]` came between documents.",
        _fenced(_USAGE, "python"),
    ]
    if record:
        spent = record["training"]
        totals = f"{spent['steps']:,} steps, {spent['tokens_seen']:,} tokens, {spent['chars_seen']:,} characters."
        parts += ["## Recipe", totals, _fenced(yaml.safe_dump(record["config"], sort_keys=False), "yaml")]
    parts.append("## Scores")
    if evaluation := record.get("evaluation"):
        rows = [["Metric", "Value", "95% interval"], ["---", "---:", "---:"], *figure_rows(evaluation)]
        parts += [scored_on(evaluation) + ".", "\n".join(f"| {' | '.join(row)} |" for row in rows)]
    else:
        parts.append("None were recorded for these weights. `fz evaluate` measures them.")
    return "\n\n".join(parts) + "\n"


def _fenced(text: str, language: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}{fence}"
