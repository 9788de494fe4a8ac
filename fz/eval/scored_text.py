"""Decide which text a stored model is scored on, and find out how much of it the model was trained on."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fz.data.evaluation_spans import SplitName
from fz.data.mixture import AnyCorpus, Mixture, fingerprints_in
from fz.data.overlap import overlap_share
from fz.data.settings import DataSettings
from fz.data.sources.source import PYTHON_STDLIB, Source, weighted_sources
from fz.data.staged.corpus import Corpus
from fz.data.staged.staging import find_staged, stage
from fz.data.staged.tuning_split import for_tuning
from fz.errors import FzError
from fz.runtime import ranks
from fz.runtime.terminal import note


@dataclass(frozen=True)
class _TrainedSource:
    """A source that the model was trained on, and the fingerprint that its corpus had then."""

    source: Source
    share: float
    fingerprint: str
    is_tuning: bool

    @cached_property
    def corpus(self) -> Corpus | None:
        """The corpus of that time, if it can be had without a download."""
        corpus = find_staged(self.fingerprint, self.source.cache_root())
        if corpus is None and (self.source.is_local() or self.source.source == PYTHON_STDLIB):
            with suppress(FzError):
                corpus = stage(self.source)
        return self.as_trained(corpus) if corpus and corpus.fingerprint == self.fingerprint else None

    def as_trained(self, corpus: Corpus) -> Corpus:
        """Return `corpus` split as the run split it, if it is this source's."""
        is_unsplit = self.is_tuning and corpus.fingerprint == self.fingerprint and not corpus.is_tuning
        return for_tuning(corpus, self.source) if is_unsplit else corpus


class TextChoice:
    """The text for one evaluation.

    Args:
        record: What is known of the model's training. It is empty if fz did not feed that.
        stated: The fields of `Source` that the user gave.
    """

    def __init__(self, record: Mapping[str, Any], stated: Mapping[str, Any], split: SplitName = "validation") -> None:
        self._record, self._stated, self._split = record, stated, split
        self._data = record["config"]["data"] if record else {}
        self.is_own = bool(record) and "source" not in stated and split == "validation"

    def stage(self) -> AnyCorpus:
        """Return the stated corpus, or else the model's own. One process stages it before the others look."""
        name = ranks.on_first_rank(lambda: self._find().name)
        if "source" not in self._stated and not self._record:
            ranks.note_once(f"No --source given: scoring {name}.")
        corpus = self._find()
        if "source" not in self._stated and self._record and corpus.fingerprint != self._record["corpus"]:
            ranks.note_once(f"Warning: {name} has changed since training, so its validation text may have too.")
        return corpus

    def default_max_chars(self) -> int | None:
        """Return the cap on scored text: the run's own for the validation split, and none for a whole corpus."""
        if self._split == "all":
            return None
        return self._data.get("max_validation_chars", DataSettings.max_validation_chars)

    def trained_corpora(self) -> list[Corpus]:
        """Return the corpora that the model was trained on, or none unless all are at hand."""
        trained = [own.corpus for own in self._trained if own.corpus]
        return trained if len(trained) == len(self._trained) else []

    def overlap_pct(self, corpus: AnyCorpus, max_chars: int | None) -> float | None:
        """Return `train_overlap_pct` and warn of it, or return None and say why it cannot be known."""
        if not self._record:
            return _unknown("fz does not know what this model was trained on")
        if not (trained := self.trained_corpora()):
            return _unknown("the text that this model was trained on is neither in the cache nor where it was")
        if self.is_own or not (share := overlap_share(corpus, self._split, max_chars, trained)):
            return without_overlap(self._record)
        note(
            f"Warning: {'at least ' * bool(_other_text(self._record))}{100 * share:.3g}% of the scored text is in this "
            "model's training text, which flatters its scores. Without --source and --split, the run's own held-out "
            "text is scored, less any that it was trained on."
        )
        return 100 * share

    def _find(self) -> AnyCorpus:
        if not self._record:
            return stage(Source(**self._stated))
        if "source" in self._stated:
            corpus = self._stated_corpus()
            for own in self._trained:
                corpus = own.as_trained(corpus)
            return corpus
        try:
            corpora = [own.corpus or own.as_trained(stage(own.source)) for own in self._trained]
        except FzError as error:
            raise FzError(
                f"Cannot read the corpus that this model was trained on; give one with --source. {error}"
            ) from error
        is_mixture = not isinstance(self._data["source"], str)
        return Mixture(corpora, [own.share for own in self._trained]) if is_mixture else corpora[0]

    def _stated_corpus(self) -> Corpus:
        """Read one of the run's sources, also where it has moved, with its settings for all that is not stated."""
        stated = Source(**self._stated)
        for own in self._trained:
            if stated.absolute_source() == own.source.absolute_source():
                return stage(replace(own.source, **self._stated))
        for own in self._trained if stated.is_local() else ():
            if Path(stated.source).name == Path(own.source.source).name or own.corpus is None:
                with suppress(FzError):
                    if (corpus := stage(replace(own.source, **self._stated))).fingerprint == own.fingerprint:
                        return corpus
        corpus = stage(stated)
        for own in self._trained if "validation_fraction" not in self._stated else ():
            if own.corpus and np.array_equal(corpus.whole.parts, own.corpus.whole.parts):
                return own.corpus
        return corpus

    @cached_property
    def _trained(self) -> list[_TrainedSource]:
        if not self._record:
            return []
        sources, fingerprints = weighted_sources(self._data), fingerprints_in(self._record["corpus"])
        if len(sources) != len(fingerprints):
            raise FzError(f"This model was trained on {len(fingerprints)} source(s). Give as many.")
        return [
            _TrainedSource(self._with_cache(source), share, fingerprint, self._data["tuning"])
            for (source, share), fingerprint in zip(sources, fingerprints, strict=True)
        ]

    def _with_cache(self, source: Source) -> Source:
        cache_dir = self._stated.get("cache_dir")
        if cache_dir or not source.cache_root().is_dir():  # the run's own cache may be on another machine
            return replace(source, cache_dir=cache_dir)
        return source


def without_overlap(record: Mapping[str, Any]) -> float | None:
    """Return `train_overlap_pct` for text that the run's corpus lacks: 0, unless the model has read other text too."""
    return _unknown(reason) if (reason := _other_text(record)) else 0.0


def _other_text(record: Mapping[str, Any]) -> str:
    if record["config"].get("init_from"):
        return "this run began from another model, which had its own training text"
    return "this run's text changed while it trained" * ("text_changed" in record["training"])


def _unknown(reason: str) -> float | None:
    ranks.note_once(f"Whether the scored text was trained on cannot be known: {reason}.")
    return None
