"""Draw the verdicts in results/ as docs/figures/verdicts.png.

python -m benchmarks.verdicts
"""

import json
from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
ROWS = {
    "best-libraries": "Code",
    "hours-libraries": "Code, longer runs",
    "other-packages": "Code, other packages",
    "large-libraries": "Code, larger model",
    "best-english": "English",
    "large-english": "English, larger model",
    "best-czech": "Czech",
}
COLORS = {"phrases": "#0072b2", "dense": "#d55e00", "compound": "#009e73"}


def verdicts(name: str) -> list[dict]:
    """Return the entries of a published study."""
    return json.loads((ROOT / "results" / name / "verdicts.json").read_text())["verdicts"]


def main() -> None:
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.add_subplot()
    axes.axvline(0, color="#999999", linewidth=1)
    for at, (arm, color) in enumerate(COLORS.items()):
        points = [
            (own["change_pct"], row + (at - 1) / 6, own["interval_pct"][1] - own["change_pct"])
            for row, name in enumerate(ROWS)
            for own in verdicts(name)
            if (own["arm"], own["control"]) == (arm, "baseline")
        ]
        changes, rows, half_widths = zip(*points, strict=True)
        axes.errorbar(changes, rows, xerr=half_widths, fmt="o", markersize=4, color=color, label=arm)
    axes.set_yticks(range(len(ROWS)), ROWS.values())
    axes.set_xlabel("Change in bits per byte against plain BPE, %, with 95% intervals\nLeft is better.")
    axes.set_ylim(len(ROWS) - 0.5, -0.5)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper right", ncols=len(COLORS))
    figure.savefig(ROOT / "docs" / "figures" / "verdicts.png", dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main()
