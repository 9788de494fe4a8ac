"""Decide which text a stored model is scored on, and find out how much of it the model could have trained on."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fz import ranks
from fz.data.overlap import SAMPLE_CHARS, trained_share
from fz.data.sampling import SplitName, scored_places
from fz.data.settings import DataSettings
from fz.data.sources.named import PYTHON_STDLIB
from fz.data.sources.source import Source
from fz.data.staged.corpus import Corpus
from fz.data.staged.staging import find_staged, stage
from fz.data.tuning import for_tuning
from fz.errors import FzError
from fz.terminal import note


class TextChoice:
    """The text for one evaluation.

    Args:
        record: What is known of the model's training. It is empty if fz did not feed that.
        stated: The fields of `Source` that the user gave.
    """

    def __init__(self, record: Mapping[str, Any], stated: Mapping[str, Any], split: SplitName = "validation") -> None:
        self._record, self._stated, self._split = record, stated, split
        self._data = record["config"]["data"] if record else {}

    def stage(self) -> Corpus:
        """Return the stated corpus, or else the model's own. One process stages it before the others look."""
        name = ranks.on_first_rank(lambda: self._find().name)
        if "source" not in self._stated and not self._record:
            ranks.note_once(f"No --source given: scoring {name}.")
        corpus = self._find()
        if "source" not in self._stated and self._record and not self._is_own(corpus):
            ranks.note_once(f"Warning: {name} has changed since training, so its validation text may have too.")
        return corpus

    def default_max_chars(self) -> int | None:
        """Return the cap on scored text: the run's own for the validation split, and none for a whole corpus."""
        if self._split == "all":
            return None
        return self._data.get("max_validation_chars", DataSettings.max_validation_chars)

    def overlap_pct(self, corpus: Corpus, max_chars: int | None) -> float | None:
        """Return `train_overlap_pct` and warn of it, or return None and say why it cannot be known."""
        if not self._record:
            return _unknown("fz does not know what this model was trained on")
        if self._is_own(corpus) and self._split == "validation":
            return own_overlap_pct(self._record)
        if self._trained is None:
            return _unknown("the text that this model was trained on is neither in the cache nor where it was")
        places = scored_places(corpus, min(max_chars or SAMPLE_CHARS, SAMPLE_CHARS), self._split)
        percent = 100 * trained_share(places, self._as_trained(self._trained).train)
        if not percent:
            return own_overlap_pct(self._record)
        at_least = "at least " if self._record["config"].get("init_from") else ""
        note(
            f"Warning: {at_least}{percent:.3g}% of the scored text is in this model's training text, which flatters "
            "its scores. Without --source and --split, the run's own held-out text is scored."
        )
        return percent

    def _find(self) -> Corpus:
        if not self._record:
            return stage(Source(**self._stated))
        corpus = self._stated_corpus() if "source" in self._stated else self._own_corpus()
        return self._as_trained(corpus) if self._is_own(corpus) else corpus

    def _own_corpus(self) -> Corpus:
        try:
            return self._trained or stage(self._own_source)
        except FzError as error:
            raise FzError(
                f"Cannot read the corpus that this model was trained on; give one with --source. {error}"
            ) from error

    def _stated_corpus(self) -> Corpus:
        """Read the run's own source, also where it has moved, with the run's settings for all that is not stated."""
        own, stated = self._own_source, Source(**self._stated)
        as_own = replace(own, **self._stated)
        if stated.absolute_source() == own.absolute_source():
            return stage(as_own)
        if stated.is_local() and (Path(stated.source).name == Path(own.source).name or self._trained is None):
            with suppress(FzError):
                if self._is_own(corpus := stage(as_own)):
                    return corpus
        corpus = stage(stated)
        may_be_own = "validation_fraction" not in self._stated and not self._is_own(corpus)
        if may_be_own and self._trained and np.array_equal(corpus.whole.parts, self._trained.whole.parts):
            return self._trained
        return corpus

    def _is_own(self, corpus: Corpus) -> bool:
        return bool(corpus.fingerprint == self._record["corpus"])

    def _as_trained(self, corpus: Corpus) -> Corpus:
        return for_tuning(corpus, self._own_source) if self._data.get("tuning") else corpus

    @cached_property
    def _own_source(self) -> Source:
        source = Source(**{field.name: self._data[field.name] for field in fields(Source) if field.name in self._data})
        cache_dir = self._stated.get("cache_dir")
        if cache_dir or not source.cache_root().is_dir():  # the run's own cache may be on another machine
            return replace(source, cache_dir=cache_dir)
        return source

    @cached_property
    def _trained(self) -> Corpus | None:
        """The corpus of the model's training, if it can be had without a download."""
        source = self._own_source
        corpus = find_staged(self._record["corpus"], source.cache_root())
        if corpus is None and (source.is_local() or source.source == PYTHON_STDLIB):
            with suppress(FzError):
                corpus = stage(source)
        return corpus if corpus and self._is_own(corpus) else None


def own_overlap_pct(record: Mapping[str, Any]) -> float | None:
    """Return `train_overlap_pct` for text that is not in the run's training split."""
    if record["config"].get("init_from"):
        return _unknown("this run began from another model, which had its own training text")
    return 0.0


def _unknown(reason: str) -> float | None:
    ranks.note_once(f"Whether the scored text was trained on cannot be known: {reason}.")
    return None
