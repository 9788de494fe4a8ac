"""Print an evaluation as a short table."""

from collections.abc import Mapping
from typing import Any

from fz.terminal import print_table, printable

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
_SAMPLE_LINES, _SAMPLE_CHARS = 6, 400


def print_scores(record: Mapping[str, Any]) -> None:
    """Print the figures of an `evaluation.json`, each with its interval, and what they were measured on."""
    rows = []
    for key, (label, digits) in _ROWS.items():
        if key in record:
            interval = " to ".join(f"{end:.{digits}f}" for end in record["intervals"].get(key, []))
            rows.append([label, f"{record[key]:.{digits}f}", interval])
    print()
    print_table(["Metric", "Value", "95% interval"], rows)
    basis = f"{record['num_documents']:,} documents, {record['num_chars']:,} characters"
    if record["num_prompts"]:
        basis += f"; {record['num_prompts']:,} prompts, constraint: {record['constraint']}"
    print(printable(f"\nScored on {record['source']} ({record['split']}): {basis}"))


def print_sample(prompt: str, text: str) -> None:
    """Print the start of one generation."""
    print("\nSample:")
    for line in (prompt + text)[:_SAMPLE_CHARS].split("\n")[:_SAMPLE_LINES]:
        print(printable(f"  | {line}".rstrip()))
