"""Draw the validation curves and the differences in bits per byte."""

import io
from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from fz.study.verdicts.comparison import BASELINE
from fz.study.verdicts.findings import Findings

Panel = Callable[[Axes], None]

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", ":", "-.")
_BASELINE_COLOR = "#333333"
_PANEL_INCHES = (4.2, 3.3)
_EARLY_SHARE = 0.2


def panels(findings: Findings, source: str) -> dict[str, Panel]:
    """Return the plots that one source has data for, each under a description of it."""
    drawn: dict[str, Panel] = {}
    if any(result.curve for result in findings.finished(source)):
        for field, label in (("chars_seen", "Characters seen"), ("seconds", "Seconds of training")):
            description = f"Validation bits per byte against {label.lower()}"
            drawn[description] = partial(_draw_curves, findings, source, field, label)
    if any(c.source == source and c.difference is not None for c in findings.primary):
        description = f"Differences from {BASELINE} in bits per byte"
        drawn[description] = partial(_draw_differences, findings, source)
    return drawn


def render_png(row: Sequence[Panel], title: str = "") -> bytes:
    """Return a picture of the panels side by side."""
    width, height = _PANEL_INCHES
    figure = Figure(figsize=(width * len(row), height + 0.3 * bool(title)), layout="constrained")
    for axes, draw in zip(figure.subplots(1, len(row), squeeze=False)[0], row, strict=True):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        draw(axes)
    if title:
        figure.suptitle(title, fontsize=11)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=160, metadata={"Software": None})
    return picture.getvalue()


def _style(findings: Findings, codec: str) -> tuple[str, str]:
    if codec == BASELINE:
        return _BASELINE_COLOR, "-"
    lap, index = divmod([name for name in findings.study.codecs if name != BASELINE].index(codec), len(_COLORS))
    return _COLORS[index], _DASHES[lap % len(_DASHES)]


def _draw_curves(findings: Findings, source: str, field: str, label: str, axes: Axes) -> None:
    lines = {}
    late: list[float] = []
    for result in findings.finished(source):
        if not result.curve:
            continue
        xs = [getattr(point, field) for point in result.curve]
        ys = [point.bits_per_byte for point in result.curve]
        color, dashes = _style(findings, result.run.codec_name)
        (lines[result.run.codec_name],) = axes.plot(
            xs, ys, color=color, linestyle=dashes, linewidth=1, alpha=0.8, marker="o", markersize=2
        )
        late += [y for x, y in zip(xs, ys, strict=True) if x >= _EARLY_SHARE * xs[-1]]
    # The steep start would otherwise squeeze the part that matters into a single line.
    if margin := 0.06 * (max(late) - min(late)):
        axes.set_ylim(min(late) - margin, max(late) + margin)
    axes.set(xlabel=label, ylabel="Validation bits per byte")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if field == "chars_seen":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(color="#eeeeee")
    axes.legend(list(lines.values()), list(lines), frameon=False, fontsize=9)


def _draw_differences(findings: Findings, source: str, axes: Axes) -> None:
    shown = [(c, c.difference) for c in findings.primary if c.source == source and c.difference is not None]
    axes.axvline(0, color="#999999", linewidth=1, zorder=0)
    for row, (comparison, difference) in enumerate(shown):
        color, _ = _style(findings, comparison.codec)
        if comparison.test:
            axes.hlines(row, comparison.test.low, comparison.test.high, color=color, linewidth=2)
        axes.plot(difference, row, "o", color=color)
        remark = " after correction" if comparison.lost_to_correction else ""
        axes.text(
            0.02,
            row - 0.15,
            f"{comparison.codec}: {comparison.verdict}{remark}",
            transform=axes.get_yaxis_transform(),
            fontsize=9,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
            in_layout=False,
        )
    axes.set(yticks=[], ylim=(len(shown) - 0.5, -0.7))
    axes.set_xlabel(f"Bits per byte minus {BASELINE}'s, 95% interval\n(left of zero is better)")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.spines["left"].set_visible(False)
