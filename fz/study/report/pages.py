"""Write a study's `report.html`, `report.md`, `results.csv` and pictures."""

import base64
import csv
import io
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from fz import __version__
from fz.storage import atomic_writer, write_text
from fz.study.report.escaping import markdown_block, markdown_text, spreadsheet_text, visible
from fz.study.report.figures import panels, render_png
from fz.study.report.tables import CONSTRAINTS, Table, difference_tables, score_tables
from fz.study.verdicts.comparison import summary_of
from fz.study.verdicts.findings import Findings, evidence, headline
from fz.study.verdicts.measures import MEASURES, SIZES, TRAINING
from fz.study.verdicts.results import Result, Sample

_BUDGET_CAVEATS = {
    "steps": "At equal steps, a codec with shorter tokens sees less text.",
    "chars": "At equal characters, a codec with shorter tokens takes more steps, and so more computation.",
    "seconds": "At equal time, results depend on the machine and on what else it was doing.",
}


@dataclass(frozen=True)
class _Section:
    """The part of a report that is about one source."""

    source: str
    scale: str
    scores: list[Table]
    differences: list[Table]
    images: dict[str, str]
    picture: str | None
    samples_note: str
    samples: list[tuple[str, dict[str, Sample]]]


def write_report(findings: Findings) -> None:
    """Write the report's files into the study's folder."""
    study = findings.study
    tested = [comparison for comparison in findings.comparisons if comparison.corrected_p is not None]
    num_primary = sum(comparison.corrected_p is not None for comparison in findings.primary)
    context = {
        "study": study,
        "findings": findings,
        "verdicts": [(c.verdict, headline(c), evidence(c)) for c in findings.primary],
        "sections": [_section(findings, s.name) for s in study.sources if findings.finished(s.name)],
        "num_primary": num_primary,
        "num_secondary": len(tested) - num_primary,
        "budget_caveat": _BUDGET_CAVEATS[study.budget.unit],
        "version": __version__,
    }
    for name in ("report.html", "report.md"):
        template = _environment(html=name.endswith(".html")).get_template(f"{name}.jinja")
        write_text(study.folder / name, template.render(context))
    write_text(study.folder / "results.csv", _results_csv(findings.results))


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


def _section(findings: Findings, source: str) -> _Section:
    """Return the section on `source`, and write the picture that its Markdown shows."""
    results = findings.finished(source)
    plots = panels(findings, source)
    picture = f"report-{source}.png" if plots else None
    if picture:
        title = f"{source}: {findings.study.budget} per run, one line per seed"
        with atomic_writer(findings.study.folder / picture) as file:
            file.write(render_png(list(plots.values()), title))
    samples_note, samples = _samples(results)
    return _Section(
        source=source,
        scale=_scale(results),
        scores=score_tables(findings, source),
        differences=difference_tables(findings, source),
        # One image a panel, so that they can stack on a narrow screen.
        images={text: base64.b64encode(render_png([plot])).decode() for text, plot in plots.items()},
        picture=picture,
        samples_note=samples_note,
        samples=samples,
    )


def _scale(results: list[Result]) -> str:
    source = results[0].run.source
    units = {"num_chars": "characters", "num_documents": "documents", "num_prompts": "prompts"}
    sizes = [(summary_of([result.values for result in results], key), unit) for key, unit in units.items()]
    scored = ", ".join(f"{size.mean:,.0f} {unit}" for size, unit in sizes if size)
    return f"Source: {source.settings['data.source']}. Base config: {source.base.name}. Validation: {scored}."


def _samples(results: list[Result]) -> tuple[str, list[tuple[str, dict[str, Sample]]]]:
    """Return a caption, and each of the first prompts with what each codec's first seed made of it."""
    first: dict[str, Result] = {}
    for result in results:
        if result.samples:
            first.setdefault(result.run.codec_name, result)
    rows: dict[tuple[int, str], dict[str, Sample]] = {}
    for codec, result in first.items():
        for index, sample in enumerate(result.samples):
            rows.setdefault((index, sample.prompt), {})[f"{codec}, seed {result.run.seed}"] = sample
    how = CONSTRAINTS.get(results[0].constraint, "as each run was set to")
    caption = f"The first prompts, not a selection, continued {how}."
    return caption, [(prompt, samples) for (_, prompt), samples in rows.items()]


def _results_csv(results: list[Result]) -> str:
    keys = [*(measure.key for measure in MEASURES), *SIZES, *TRAINING]
    keys = [key for key in keys if any(key in result.values for result in results)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    labels = ["source", "codec", "seed", "state"]
    writer.writerow([*labels, *keys, "folder", "problem", "sample_prompt", "sample_text"])
    for result in results:
        run = result.run
        row: list[Any] = [run.source.name, run.codec_name, run.seed, result.state]
        row += [*(result.values.get(key) for key in keys), run.name, result.reason]
        row += [result.samples[0].prompt, result.samples[0].text] if result.samples else ["", ""]
        writer.writerow([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row])
    return text.getvalue()
