"""Keep the score of each place, and add the scores up by kind of text and by source."""

import csv
import io
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fz.escaping import spreadsheet_text
from fz.eval.likelihood import PLACE_COLUMNS, bits_per_byte, cluster_moments
from fz.eval.rules import KINDS
from fz.eval.sums import student_reach
from fz.places import Place


@dataclass(frozen=True)
class PlaceTable:
    """A row of `PLACE_COLUMNS` for each place, where the places are, and their rows under each change of the text."""

    rows: np.ndarray
    origins: list[tuple[str, int, int]]  # source, document, start
    variants: dict[str, np.ndarray]

    @classmethod
    def of(cls, places: Iterable[Place], rows: np.ndarray, variants: dict[str, np.ndarray]) -> "PlaceTable":
        """Return the table of `places`, which got the scores in `rows`."""
        return cls(rows, [(place.source, place.document, place.start) for place in places], variants)

    def summary(self) -> dict[str, Any]:
        """Return what `evaluation.json` says of the places."""
        facts = {
            "num_documents": len({(source, document) for source, document, _ in self.origins}),
            "num_places": len(self.rows),
            "breakdown": {kind: self._of_kind(kind) for kind in KINDS},
            "robustness": {name: self._of_variant(rows) for name, rows in self.variants.items()},
            "by_source": self._by_source(),
        }
        return {key: value for key, value in facts.items() if value}

    def as_csv(self) -> str:
        """Return the content of `places.csv`."""
        sources, documents, starts = zip(*self.origins, strict=True)
        columns: dict[str, Iterable[Any]] = {
            "place": _column(self.rows, "place"),
            "source": map(spreadsheet_text, sources),
            "document": documents,
            "cluster": _column(self.rows, "cluster"),
            "start": starts,
        }
        for name in ("chars", "bytes", "tokens", "nll_nats", *(f"{kind}_nll_nats" for kind in KINDS)):
            columns[name] = _column(self.rows, name)
        for variant, rows in self.variants.items():
            columns |= {f"{variant}_{name}": _column(rows, name) for name in ("nll_nats", "bytes")}
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
        return text.getvalue()

    def _of_kind(self, kind: str) -> dict[str, float]:
        nats, num_bytes = (sum(_column(self.rows, f"{kind}_{name}")) for name in ("nll_nats", "bytes"))
        return {"bits": nats / math.log(2), "num_bytes": num_bytes}

    def _of_variant(self, rows: np.ndarray) -> dict[str, Any]:
        return _rate(rows) | {"bits_ratio": sum(_column(rows, "nll_nats")) / sum(_column(self.rows, "nll_nats"))}

    def _by_source(self) -> dict[str, dict[str, Any]]:
        sources = np.array([source for source, _, _ in self.origins])
        shares = {name: self.rows[sources == name] for name in dict.fromkeys(sources.tolist()) if name}
        return {
            name: _rate(rows) | {"num_bytes": sum(_column(rows, "bytes")), "num_places": len(rows)}
            for name, rows in shares.items()
        }


def uncapped_interval(rows: np.ndarray, scored_share: float) -> tuple[float, float] | None:
    """Return where the bits per byte of the whole split lie, with 95% confidence, given a sample of its places.

    The documents are fixed here, and only the choice of places is chance. Each stratum gave one stretch, so the
    variance comes from the differences between neighbours.
    """
    if len(rows) < 2:
        return None
    bits, sizes = np.array(_column(rows, "nll_nats")) / math.log(2), np.array(_column(rows, "bytes"))
    rate = float(bits.sum() / sizes.sum())
    steps = np.diff(bits - rate * sizes)
    variance = (1 - scored_share) * len(rows) * np.mean(steps**2) / 2
    reach = student_reach(len(rows)) * math.sqrt(variance) / float(sizes.sum())
    return max(rate - reach, 0.0), rate + reach


def _rate(rows: np.ndarray) -> dict[str, Any]:
    estimate = bits_per_byte(cluster_moments(rows))
    return {"bits_per_byte": estimate.value, "interval": estimate.interval}


def _column(rows: np.ndarray, name: str) -> list[Any]:
    values = rows[:, PLACE_COLUMNS.index(name)]
    return (values if name.endswith("nats") else values.astype(np.int64)).tolist()
