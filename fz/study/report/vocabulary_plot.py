"""Draw the length of tokens and the cost of training against vocabulary size."""

from itertools import cycle
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from fz.errors import FzError
from fz.runtime.storage import atomic_writer
from fz.study.shortlist import Shortlist, VocabularyRow

_FORMATS = ("png", "svg", "pdf")


def plot_format(path: Path) -> str:
    """Return the picture format that the file's suffix asks for."""
    if (suffix := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise FzError(f"Cannot draw into {path}. Give a file name that ends in .{', .'.join(_FORMATS)}.")
    return suffix


def plot_vocabularies(shortlist: Shortlist, title: str, model_size: str, path: Path) -> None:
    """Draw a line for each codec, and a cross for each fixed tokenizer."""
    figure = Figure(figsize=(10.4, 4.2), dpi=130, layout="constrained")
    lengths, costs = figure.subplots(1, 2)
    families: dict[str, list[VocabularyRow]] = {}
    for name, row in shortlist.rows.items():
        families.setdefault(shortlist.candidates[name].family, []).append(row)
    for (name, rows), dashes in zip(families.items(), cycle(["-", "--", "-.", ":"])):
        first, label = rows[0], name.replace("$", r"\$") + " (loses text)" * (not rows[0].lossless)
        curve = first.curve or {first.vocab_size: first.chars_per_token}
        [line] = lengths.plot(list(curve), list(curve.values()), dashes if first.curve else "x", label=label)
        if first.exhaustion_vocab and first.exhaustion_chars_per_token:
            lengths.plot(first.exhaustion_vocab, first.exhaustion_chars_per_token, "o", color=line.get_color())
        points = [row.vocab_size for row in rows], [row.flops_per_byte for row in rows]
        costs.plot(*points, f".{dashes}" if first.curve else "x", color=line.get_color())
    lengths.set(xlabel="Vocabulary size (a dot marks merge exhaustion)", ylabel="Characters per token, held-out text")
    costs.set(xlabel="Vocabulary size", ylabel=f"Training FLOPs per byte, model {model_size}", ylim=(0, None))
    costs.yaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in (lengths, costs):
        axes.set_xscale("log")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=EngFormatter(sep=""))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    figure.suptitle(title, parse_math=False)
    figure.legend(loc="outside right center", frameon=False)
    with atomic_writer(path) as file:
        figure.savefig(file, format=plot_format(path))
