"""Draw characters per token against vocabulary size."""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from fz.data.vocabulary_costs import VocabularyRow
from fz.errors import FzError
from fz.runtime.storage import atomic_writer

_FORMATS = ("png", "svg", "pdf")


def plot_format(path: Path) -> str:
    """Return the picture format that the file's suffix asks for."""
    if (suffix := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise FzError(f"Cannot draw into {path}. Give a file name that ends in .{', .'.join(_FORMATS)}.")
    return suffix


def plot_vocabularies(rows: Mapping[str, VocabularyRow], title: str, path: Path) -> None:
    """Draw a line for each codec, which ends where its merges run out."""
    figure = Figure(figsize=(6.4, 4.0), dpi=130, layout="constrained")
    axes = figure.subplots()
    for (name, row), dashes in zip(rows.items(), cycle(["-", "--", "-.", ":"])):
        [line] = axes.plot(list(row.curve), list(row.curve.values()), dashes, label=name.replace("$", r"\$"))
        if row.exhaustion_vocab and row.exhaustion_chars_per_token:
            axes.plot(row.exhaustion_vocab, row.exhaustion_chars_per_token, "o", color=line.get_color())
    axes.set(xscale="log", xlabel="Vocabulary size (a dot marks merge exhaustion)")
    axes.set_ylabel("Characters per token, held-out text")
    axes.set_title(title, parse_math=False)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    with atomic_writer(path) as file:
        figure.savefig(file, format=plot_format(path))
