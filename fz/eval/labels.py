"""Put an evaluation's figures into words, for a terminal or a model card."""

from collections.abc import Mapping
from typing import Any

_ROWS = {
    "bits_per_byte": ("Bits per byte", 4),
    "char_ppl": ("Character perplexity", 4),
    "token_loss": ("Token loss", 4),
    "token_ppl": ("Token perplexity", 2),
    "chars_per_token": ("Characters per token", 3),
    "tokens_pre_collapse": ("Tokens before collapse", 1),
    "chars_pre_collapse": ("Characters before collapse", 1),
    "collapsed_pct": ("Collapsed %", 1),
    "empty_pct": ("Empty %", 1),
    "malformed_pct": ("Malformed %", 1),
    "repetition_pct": ("Repetition %", 1),
    "repetition_matched_pct": ("Repetition in 32 words %", 1),
    "syntax_success_pct": ("Syntax success %", 1),
    "valid_lines": ("Valid lines", 2),
}


def figure_rows(record: Mapping[str, Any]) -> list[list[str]]:
    """Return the label, value and 95% interval of each figure in an `evaluation.json`."""
    rows = []
    for key, (label, digits) in _ROWS.items():
        if key in record:
            interval = " to ".join(f"{end:.{digits}f}" for end in record["intervals"].get(key, []))
            rows.append([label, f"{record[key]:.{digits}f}", interval])
    return rows


def scored_on(record: Mapping[str, Any]) -> str:
    """Say what the figures were measured on."""
    basis = f"{record['num_documents']:,} documents, {record['num_chars']:,} characters"
    if record["num_prompts"]:
        basis += f"; {record['num_prompts']:,} prompts, constraint: {record['constraint']}"
    return f"Scored on {record['source']} ({record['split']}): {basis}"
