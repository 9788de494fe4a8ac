"""Put an evaluation into words, for a terminal or a model card."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fz.eval.results import ACCURACY, CHANCE, stored_figures
from fz.eval.tasks.generation import GenerationTask
from fz.eval.tasks.likelihood import LikelihoodTask
from fz.tokenizers.round_trip import loss_remark


def figure_rows(record: Mapping[str, Any]) -> list[list[str]]:
    """Return the label, value and 95% interval of each figure in an `evaluation.json`."""
    found = [(figure, record) for task in (LikelihoodTask, GenerationTask) for figure in task.figures]
    for name, scores in record.get("tasks", {}).items():
        for figure in stored_figures(scores):
            chance = f" (chance {scores['chance_pct']:.3g})" if figure == ACCURACY and "chance_pct" in scores else ""
            found += [(replace(figure, label=f"{name}: {figure.label}{chance}"), scores)] * (figure != CHANCE)
        if rest := scores.get("without_overlap"):
            first, share = stored_figures(scores)[0], scores["train_overlap_pct"]
            found.append((replace(first, label=f"{name}: {first.label}, without the {share:.3g}% trained on"), rest))
    return [
        _row(figure.label, scores[figure.key], scores["intervals"].get(figure.key), figure.decimals)
        for figure, scores in found
        if figure.key in scores
    ]


def part_rows(record: Mapping[str, Any]) -> list[list[str]]:
    """Return the label, bits per byte and 95% interval on other texts than the whole, and before training."""
    parts = {f"Bits per byte, {name}": part for name, part in record.get("by_source", {}).items()}
    for name, part in record.get("robustness", {}).items():
        parts[f"Bits per byte, {name} ({part['bits_ratio']:.2f} × the bits)"] = part
    if other := record.get("retention"):
        earlier = {"bits_per_byte": other["bits_per_byte_before"], "interval": other["interval_before"]}
        parts |= {f"Bits per byte, {other['source']}, before": earlier, f"Bits per byte, {other['source']}": other}
    rows = [_row(label, part["bits_per_byte"], part["interval"], 4) for label, part in parts.items()]
    if before := record.get("before"):
        rows.insert(0, _row("Bits per byte, before", before["bits_per_byte"], before["interval"], 4))
        rows.insert(1, _row("Characters per token, before", before["chars_per_token"], None, 3))
    return rows


def _row(label: str, value: float, interval: Sequence[float] | None, decimals: int) -> list[str]:
    return [label, f"{value:.{decimals}f}", " to ".join(f"{end:.{decimals}f}" for end in interval or ())]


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
    if record.get("context_length"):
        basis += f", in windows of at most {record['context_length']:,} tokens"
    if record.get("left_out_pct"):
        basis += f", without the {record['left_out_pct']:.3g}% that the training text has too"
    if record.get("train_overlap_pct"):
        basis += f", {record['train_overlap_pct']:.3g}% of them in the training text"
    if record["num_prompts"]:
        basis += f"; {record['num_prompts']:,} prompts, constraint: {record['constraint']}"
        settings = record.get("settings", {})
        basis += ", healed" if settings.get("heal") else ""
        basis += f", sampled at temperature {settings['temperature']:g}" if settings.get("temperature") else ""
    if remark := loss_remark(record):
        basis += f". The tokenizer {remark}. So these scores cannot be set against another tokenizer's"
    return f"Scored on {record['source']} ({record['split']}): {basis}"
