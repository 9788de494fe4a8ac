"""Write a study's report: `report.html`, `report.md` with its pictures, and the data files."""

import base64
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from fz import __version__
from fz.codec.codec import codec_setting
from fz.runtime.formatting import markdown_block, markdown_text, visible
from fz.runtime.storage import atomic_writer, write_text
from fz.study.findings import Findings
from fz.study.plan import Arm, Condition
from fz.study.report.advice import Advice, advise
from fz.study.report.data_files import write_data_files
from fz.study.report.figures import Panel, render_png, task_panels, training_panels, trend_panels, verdict_panels
from fz.study.report.prose import answer, chance_sentences, evidence, headline, trend_sentence, tuning_sentence, unit_of
from fz.study.report.tables import CONSTRAINTS, Table, condition_tables, searches_of, tuning_table
from fz.study.results import Result, Sample
from fz.study.verdicts import NO_VERDICT, Side

_BUDGET_CAVEATS = {
    "steps": "At equal steps, an arm with shorter tokens sees less text.",
    "chars": "At equal characters, an arm with shorter tokens takes more steps, and so more computation.",
    "seconds": "At equal time, results depend on the machine and on what else it was doing.",
    "flops": "At equal FLOPs, an arm with shorter tokens or a larger vocabulary sees less text.",
}


@dataclass(frozen=True)
class _Picture:
    """Plots as one file for the Markdown, and one by one for the page, where they stack on a narrow screen."""

    file_name: str
    images: dict[str, str]


@dataclass(frozen=True)
class _Section:
    """The part of a report that is about one condition."""

    name: str
    basis: str
    picture: _Picture | None
    tuning: str
    tables: list[Table]
    samples_note: str
    samples: list[tuple[str, dict[str, Sample]]]


def write_report(findings: Findings) -> list[Advice]:
    """Write the report's files into the study's folder, and return the advice that it opens with."""
    study, advice = findings.study, advise(findings)
    write_data_files(findings, advice)
    verdicts = [(c.verdict, headline(c), " ".join(evidence(findings, c))) for c in findings.primary]
    context = {
        "study": study,
        "findings": findings,
        "advice": advice,
        "answer": answer(findings),
        "picture": _picture(findings, "report.png", verdict_panels(findings)),
        "verdicts": [entry for entry in verdicts if entry[0] != NO_VERDICT],
        "undecided": [entry for entry in verdicts if entry[0] == NO_VERDICT],
        "task_picture": _picture(findings, "report.tasks.png", task_panels(findings)),
        "at_chance": chance_sentences(findings),
        "unit": unit_of(findings.figure),
        "trends": [trend_sentence(trend) for trend in findings.trends],
        "trend_picture": _picture(findings, "report.scales.png", trend_panels(findings)),
        "sections": [
            _section(findings, condition) for condition in study.conditions if _has_scores(findings, condition)
        ],
        "arms": "; ".join(filter(None, map(_definition, study.arms))),
        "num_primary": sum(bool(comparison.uncertainty) for comparison in findings.primary),
        "num_secondary": sum(bool(comparison.uncertainty) for comparison in findings.secondary),
        "budget_caveat": " ".join(
            dict.fromkeys(_BUDGET_CAVEATS[condition.budget.unit] for condition in study.conditions)
        ),
        "version": __version__,
    }
    for name in ("report.html", "report.md"):
        template = _environment(html=name.endswith(".html")).get_template(f"{name}.jinja")
        write_text(study.folder / name, template.render(context))
    return advice


def _environment(*, html: bool) -> Environment:
    environment = Environment(
        loader=PackageLoader("fz.study.report"),
        autoescape=html,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"visible": visible, "text": markdown_text, "block": markdown_block}
    return environment


def _picture(findings: Findings, file_name: str, panels: list[Panel]) -> _Picture | None:
    """Return the picture of `panels`, and write the file that the Markdown shows."""
    if not panels:
        return None
    with atomic_writer(findings.study.folder / file_name) as file:
        file.write(render_png(panels))
    return _Picture(file_name, {panel.description: base64.b64encode(render_png([panel])).decode() for panel in panels})


def _has_scores(findings: Findings, condition: Condition) -> bool:
    return bool(findings.finished(condition)) or bool(searches_of(findings, condition))


def _section(findings: Findings, condition: Condition) -> _Section:
    results, searches = findings.finished(condition), searches_of(findings, condition)
    tables = [tuning_table(label, own) for label, own in searches.items()]
    samples_note, samples = _samples(results)
    return _Section(
        name=condition.name,
        basis=_basis(condition, results),
        picture=_picture(findings, f"report-{condition.name}.png", training_panels(findings, condition)),
        tuning=tuning_sentence(findings, condition) if "learning rate" in searches else "",
        tables=tables + (condition_tables(findings, condition) if results else []),
        samples_note=samples_note,
        samples=samples,
    )


def _basis(condition: Condition, results: list[Result]) -> str:
    units = {"num_chars": "characters", "num_documents": "documents", "num_prompts": "prompts"}
    sizes = {unit: Side("all", results).mean(key) for key, unit in units.items()}
    scored = ", ".join(f"{size:,.0f} {unit}" for unit, size in sizes.items() if size)
    if left_out := Side("all", results).mean("left_out_pct"):
        scored += f"; without the {left_out:.3g}% of the held-out text that the training text has too"
    names = ", ".join(Path(source.source).name for source, _ in condition.settings.data.sources())
    basis = f"Source: {names}. Budget: {condition.budget} a run."
    return f"{basis} Validation: {scored}." if scored else basis


def _definition(arm: Arm) -> str:
    """Say what an arm is, unless its name does."""
    traits = [f"the tokenizer {arm.tokenizer}"] if arm.tokenizer not in (None, arm.name) else []
    if arm.extend is not None:
        traits.append("the model's own tokenizer" + f" and {arm.extend:,} further entries" * bool(arm.extend))
    if arm.codec and (setting := codec_setting(arm.codec)) != arm.name:
        traits.append(f"the codec {setting}" if isinstance(setting, str) else f"the flags {_flags(setting)}")
    if arm.vocab_size:
        traits.append(f"a vocabulary of {arm.vocab_size:,}")
    if arm.seed_offset:
        traits.append(f"seeds higher by {arm.seed_offset}")
    return f"{arm.name} has {' and '.join(traits)}" if traits else ""


def _flags(flags: dict[str, Any]) -> str:
    shown = flags | ({"rules": " and ".join(rule["name"] for rule in flags["rules"])} if "rules" in flags else {})
    return ", ".join(
        f"{flag} {value if isinstance(value, str) else str(value).lower()}" for flag, value in shown.items()
    )


def _samples(results: list[Result]) -> tuple[str, list[tuple[str, dict[str, Sample]]]]:
    """Return a caption, and each of the first prompts with what each arm's first seed made of it."""
    first: dict[str, Result] = {}
    for result in results:
        if result.samples:
            first.setdefault(result.run.arm.name, result)
    rows: dict[tuple[int, str], dict[str, Sample]] = {}
    for arm, result in first.items():
        for index, sample in enumerate(result.samples):
            rows.setdefault((index, sample.prompt), {})[f"{arm}, seed {result.run.seed}"] = sample
    constraints = {str(result.evaluation.get("constraint")) for result in first.values()}
    how = CONSTRAINTS.get(constraints.pop() if len(constraints) == 1 else "", "as each run was set to")
    caption = f"The first prompts, not a selection, continued {how}."
    return caption, [(prompt, samples) for (_, prompt), samples in rows.items()]
