"""Draw a study: its verdicts, their trend with compute, the tuning and the validation curves."""

import io
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from fz.study.findings import Findings
from fz.study.plan import Condition
from fz.study.report.prose import unit_of
from fz.study.report.tables import searches_of
from fz.study.scaling import Trend, compute_of
from fz.study.tuning import Search
from fz.study.verdicts import NO_VERDICT, Comparison

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", ":", "-.")
_CONTROL_COLOR = "#333333"
_WIDTH_INCHES, _HEIGHT_INCHES = 4.2, 3.3
_EARLY_SHARE = 0.2


class Panel(NamedTuple):
    """One plot, with a description for those who cannot see it."""

    description: str
    draw: Callable[[Axes], None]
    height_inches: float = _HEIGHT_INCHES


def verdict_panels(findings: Findings) -> list[Panel]:
    """Return a plot of the changes in the deciding figure for each condition that has a verdict."""
    panels = []
    for condition in findings.study.conditions:
        shown = [c for c in findings.primary if c.condition is condition and c.verdict != NO_VERDICT]
        if shown:
            description = f"Changes in {unit_of(findings.figure)} on {condition.name}, with their intervals"
            panels.append(Panel(description, partial(_draw_changes, findings, shown), 1.2 + 0.55 * len(shown)))
    return panels


def task_panels(findings: Findings) -> list[Panel]:
    """Return a plot of the changes in each other figure of a task that has a verdict."""
    groups: dict[tuple[str, str], list[Comparison]] = {}
    for comparison in findings.secondary:
        if "/" in comparison.measure.key and comparison.verdict != NO_VERDICT:
            groups.setdefault((comparison.condition.name, unit_of(comparison.measure)), []).append(comparison)
    return [
        Panel(f"Changes in {unit} on {name}", partial(_draw_changes, findings, shown), 1.2 + 0.55 * len(shown))
        for (name, unit), shown in groups.items()
    ]


def trend_panels(findings: Findings) -> list[Panel]:
    """Return a plot of the changes against compute for each source that was run at several scales."""
    by_source: dict[str, list[Trend]] = {}
    for trend in findings.trends:
        by_source.setdefault(trend.comparisons[0].condition.source, []).append(trend)
    return [
        Panel(
            f"Changes in {unit_of(findings.figure)} on {source} against compute",
            partial(_draw_trends, findings, trends),
        )
        for source, trends in by_source.items()
    ]


def training_panels(findings: Findings, condition: Condition) -> list[Panel]:
    """Return the plots of one condition's tuning and validation curves, as far as it has them."""
    panels = []
    for label, searches in searches_of(findings, condition).items():
        if any(math.isfinite(score) for search in searches.values() for score in search.scores.values()):
            panels.append(Panel(f"Bits per byte against the {label}", partial(_draw_tuning, findings, label, searches)))
    results = findings.finished(condition)
    if any(result.curve for result in results):
        cost = "FLOPs" if all({"flops", "steps"} <= result.values.keys() for result in results) else "Seconds"
        for axis in (cost, "Characters seen"):
            description = f"Validation bits per byte against {axis}"
            panels.append(Panel(description, partial(_draw_curves, findings, condition, axis)))
    return panels


def render_png(panels: Sequence[Panel], per_row: int = 3) -> bytes:
    """Return a picture of the panels side by side."""
    columns, rows = min(len(panels), per_row), math.ceil(len(panels) / per_row)
    height = max(panel.height_inches for panel in panels)
    figure = Figure(figsize=(_WIDTH_INCHES * columns, height * rows), layout="constrained")
    for index, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        panel.draw(axes)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=160, metadata={"Software": None})
    return picture.getvalue()


def _style(findings: Findings, arm: str) -> dict[str, Any]:
    study = findings.study
    if arm == study.control:
        return {"color": _CONTROL_COLOR, "linestyle": "-"}
    lap, index = divmod([other.name for other in study.arms if other.name != study.control].index(arm), len(_COLORS))
    return {"color": _COLORS[index], "linestyle": _DASHES[lap % len(_DASHES)]}


def _in_pct(comparison: Comparison) -> tuple[float, float]:
    """Return a change and the half-width of its interval."""
    low, high = comparison.interval or (0.0, 0.0)
    return comparison.in_pct((low + high) / 2), comparison.in_pct((high - low) / 2)


def _draw_changes(findings: Findings, comparisons: list[Comparison], axes: Axes) -> None:
    measure = comparisons[0].measure
    margin, is_points = findings.study.margin_pct * (measure == findings.figure), measure.is_share
    scale = (comparisons[0].control.mean(measure.key) or 100) / 100 if is_points else 1
    axes.axvspan(-margin * scale, margin * scale, color="#ececec", zorder=0)
    axes.axvline(0, color="#999999", linewidth=1, zorder=1)
    for row, comparison in enumerate(comparisons):
        values = comparison.difference or 0.0, *(comparison.interval or (0.0, 0.0))
        change, low, high = values if is_points else map(comparison.in_pct, values)
        widths = [[change - low], [high - change]]
        axes.errorbar(change, row, xerr=widths, fmt="o", color=_style(findings, comparison.arm.name)["color"], lw=2)
        axes.text(
            0.0,
            row - 0.22,
            f"{comparison.arm.name} against {comparison.control.name}: {comparison.verdict}",
            transform=axes.get_yaxis_transform(),
            fontsize=9,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8},
            in_layout=False,
        )
    axes.set(yticks=[], ylim=(len(comparisons) - 0.6, -0.7))
    task, _, label = measure.label.rpartition(": ")
    title = comparisons[0].condition.name + f": {task}" * bool(task)
    axes.set_title(title, fontsize=10, loc="left", fontweight="bold", parse_math=False)
    what = f"{label.removesuffix(' %').lower()}, {'points' if is_points else '%'}"
    reading = f"{'Left' if measure.better == 'lower' else 'Right'} is better." + f" Grey is ±{margin:g}%." * bool(
        margin
    )
    axes.set_xlabel(f"Change in {what}\nBars are 95% intervals. {reading}", fontsize=9, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.spines["left"].set_visible(False)


def _draw_trends(findings: Findings, trends: list[Trend], axes: Axes) -> None:
    axes.axhline(0, color="#999999", linewidth=1, zorder=0)
    for index, trend in enumerate(trends):
        first = trend.comparisons[0]
        style = _style(findings, first.arm.name)
        if first.control.name != findings.study.control:
            style["linestyle"] = ":"
        nudge = 1.015 ** (index - (len(trends) - 1) / 2)  # keeps the intervals apart
        changes, half_widths = zip(*map(_in_pct, trend.comparisons), strict=True)
        places = [nudge * compute_of(comparison) for comparison in trend.comparisons]
        label = f"{first.arm.name} against {first.control.name}"
        axes.errorbar(places, changes, yerr=half_widths, marker="o", markersize=4, label=label, **style)
    axes.set(xscale="log", xlabel="FLOPs of the control", ylabel=f"Change in {unit_of(findings.figure)}, %")
    _mark_only(axes, [compute_of(comparison) for comparison in trends[0].comparisons], ".1e")
    axes.set_title(trends[0].comparisons[0].condition.source, fontsize=10, loc="left", fontweight="bold")
    axes.legend(frameon=False, fontsize=8)


def _draw_tuning(findings: Findings, label: str, searches: dict[str, Search], axes: Axes) -> None:
    for arm, search in searches.items():
        values = sorted(value for value, score in search.scores.items() if math.isfinite(score))
        style = _style(findings, arm)
        axes.plot(values, [search.scores[value] for value in values], marker="o", markersize=3, label=arm, **style)
        if best := search.best:
            axes.plot(best, search.scores[best], "o", markersize=9, fillstyle="none", color=style["color"])
    axes.set(
        xscale="log", xlabel=f"{label.capitalize()} (ring: the one chosen)", ylabel="Bits per byte on the tuning text"
    )
    tried = sorted({value for search in searches.values() for value in search.scores})
    _mark_only(axes, tried, ",.0f" if tried[0] > 100 else ".2g")
    axes.grid(color="#eeeeee")
    axes.legend(frameon=False, fontsize=9)


def _mark_only(axes: Axes, places: list[float], style: str) -> None:
    is_crowded = len(places) > 5
    axes.set_xticks(places, [format(place, style) for place in places], rotation=45 if is_crowded else 0)
    axes.xaxis.set_minor_locator(NullLocator())


def _draw_curves(findings: Findings, condition: Condition, axis: str, axes: Axes) -> None:
    lines = {}
    late: list[float] = []
    for result in findings.finished(condition):
        if not result.curve:
            continue
        if axis == "FLOPs":
            xs = [point.step * result.values["flops"] / result.values["steps"] for point in result.curve]
        else:
            xs = [point.seconds if axis == "Seconds" else point.chars_seen for point in result.curve]
        ys = [point.bits_per_byte for point in result.curve]
        arm = result.run.arm.name
        (lines[arm],) = axes.plot(xs, ys, linewidth=1, alpha=0.8, marker="o", markersize=2, **_style(findings, arm))
        late += [y for x, y in zip(xs, ys, strict=True) if x >= _EARLY_SHARE * xs[-1]]
    # The steep start would otherwise squeeze the part that matters into a single line.
    if margin := 0.06 * (max(late) - min(late)):
        axes.set_ylim(min(late) - margin, max(late) + margin)
    axes.set(xlabel=axis, ylabel="Validation bits per byte")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if axis != "Seconds":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(color="#eeeeee")
    axes.legend(list(lines.values()), list(lines), frameon=False, fontsize=9)
