"""Find out how much of the scored text a model could have trained on, and warn of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from fz import ranks
from fz.data.mixture import AnyCorpus, Mixture, corpora_of, fingerprints_in
from fz.data.overlap import SAMPLE_CHARS, trained_share
from fz.data.scored_places import SplitName, scored_places
from fz.data.staged.corpus import Corpus
from fz.terminal import note


def overlap_pct(
    record: Mapping[str, Any],
    trained: Sequence[Corpus | None],
    scored: AnyCorpus,
    max_chars: int | None,
    split: SplitName,
) -> float | None:
    """Return `train_overlap_pct`, or return None and say why it cannot be known.

    `trained` has the corpus of each of the model's sources, or None where that is lost.
    """
    if not record:
        return _unknown("fz does not know what this model was trained on")
    fingerprints, share = fingerprints_in(record["corpus"]), 0.0
    max_chars = min(max_chars or SAMPLE_CHARS, SAMPLE_CHARS)
    for part, weight in zip(corpora_of(scored), _shares(scored, split), strict=True):
        # A source's own split keeps its validation text out of its training text, but not out of another source's.
        own = part.fingerprint if split == "validation" else None
        others = [corpus for corpus, fingerprint in zip(trained, fingerprints, strict=True) if fingerprint != own]
        if None in others:
            return _unknown("the text that this model was trained on is neither in the cache nor where it was")
        if trains := [corpus.train for corpus in others if corpus]:
            share += weight * trained_share(scored_places(part, max(round(weight * max_chars), 1), split), *trains)
    began_elsewhere = record["config"].get("init_from")
    if not share:
        return (
            _unknown("this run began from another model, which had its own training text") if began_elsewhere else 0.0
        )
    is_held_out = split == "validation" and all(part.fingerprint in fingerprints for part in corpora_of(scored))
    remedy = (
        "Its sources have text in common: take that out of all but one."
        if is_held_out
        else "Without --source and --split, the run's own held-out text is scored."
    )
    note(
        f"Warning: {'at least ' if began_elsewhere else ''}{100 * share:.3g}% of the scored text is in this model's "
        f"training text, which flatters its scores. {remedy}"
    )
    return 100 * min(share, 1.0)


def _shares(corpus: AnyCorpus, split: SplitName) -> Sequence[float]:
    if not isinstance(corpus, Mixture):
        return [1.0]
    return (corpus.whole if split == "all" else corpus.validation).shares


def _unknown(reason: str) -> float | None:
    ranks.note_once(f"Whether the scored text was trained on cannot be known: {reason}.")
    return None
