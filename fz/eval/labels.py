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
    "text_collapsed_pct": ("Text collapsed %", 1),
    "chars_pre_text_collapse": ("Characters before text collapse", 1),
    "token_limited_pct": ("Out of tokens %", 1),
    "empty_pct": ("Empty %", 1),
    "malformed_pct": ("Malformed %", 1),
    "repetition_pct": ("Repetition %", 1),
    "repetition_matched_pct": ("Repetition in 32 words %", 1),
    "syntax_success_pct": ("Syntax success %", 1),
    "text_syntax_success_pct": ("Syntax success by text %", 1),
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


def part_rows(record: Mapping[str, Any]) -> list[list[str]]:
    """Return the label, bits per byte and 95% interval of each source of a mixture and each changed text."""
    parts = {f"Bits per byte, {name}": part for name, part in record.get("by_source", {}).items()}
    for name, part in record.get("robustness", {}).items():
        parts[f"Bits per byte, {name} ({part['bits_ratio']:.2f} × the bits)"] = part
    return [
        [label, f"{part['bits_per_byte']:.4f}", " to ".join(f"{end:.4f}" for end in part["interval"] or [])]
        for label, part in parts.items()
    ]


def cap_remark(record: Mapping[str, Any]) -> str:
    """Say how far the cap may have moved the score, if there was one."""
    if not (interval := record.get("uncapped_interval")):
        return ""
    return f"Without the cap, this split would score {interval[0]:.4f} to {interval[1]:.4f} bits per byte (95%)."


def scored_on(record: Mapping[str, Any]) -> str:
    """Say what the figures were measured on."""
    basis = f"{record['num_documents']:,} documents, {record['num_chars']:,} characters"
    if record.get("num_places", 0) > record["num_documents"]:
        basis += f" in {record['num_places']:,} places"
    if record.get("stride"):
        basis += f", stride {record['stride']}"
    if record.get("train_overlap_pct"):
        basis += f", {record['train_overlap_pct']:.3g}% of them in the training text"
    if record["num_prompts"]:
        basis += f"; {record['num_prompts']:,} prompts, constraint: {record['constraint']}"
        settings = record.get("settings", {})
        basis += ", healed" if settings.get("heal") else ""
        basis += f", sampled at temperature {settings['temperature']:g}" if settings.get("temperature") else ""
    return f"Scored on {record['source']} ({record['split']}): {basis}"
