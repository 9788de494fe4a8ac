"""Set a model that was trained further beside the one that it began as: on the run's text, and on other text."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from fz.data.sources.source import Source, weighted_sources
from fz.data.staged.staging import stage
from fz.errors import FzError
from fz.eval.interface import HeldOutText
from fz.eval.results import SCORING_VERSION, Evaluation
from fz.eval.settings import FinalEvaluationSettings
from fz.eval.tasks.likelihood import LikelihoodTask
from fz.migrate import EVALUATION_VERSION
from fz.models.interface import Model
from fz.models.loading import open_model
from fz.runtime import ranks
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import read_json, write_json
from fz.tokenizers.interface import TokenizerProtocol


class Adaptation:
    """The texts of one run, whose `config` has an `init_from`. Every process must make the same calls.

    The first model is scored before training, since it may be gone afterwards, and its scores stay in the run's folder.
    """

    def __init__(
        self, config: Mapping[str, Any], text: HeldOutText, settings: FinalEvaluationSettings, folder: Path
    ) -> None:
        self._origin, self._text, self._path = config["init_from"], text, RunFiles(folder).before
        self._settings, self._other = replace(settings, robustness=False), None
        if settings.retention:
            ranks.on_first_rank(lambda: _other_text(settings.retention, config["data"]).split)  # stages it
            self._other = _other_text(settings.retention, config["data"])

    def before(self, device: torch.device) -> dict[str, Any]:
        """Return the first model's scores."""
        other = self._other and self._other.corpus.fingerprint
        rules = [SCORING_VERSION, self._settings.stride, self._settings.context_length, other]
        stored = ranks.on_first_rank(lambda: read_json(self._path, "scores") if self._path.is_file() else {})
        if stored.get("rules") != rules:
            ranks.note_once(f"Scoring {self._origin} as it came.")
            loaded = open_model(self._origin)
            texts = {"own": self._text} | ({"other": self._other} if self._other else {})
            model = loaded.ready_on(device)
            stored = {name: self._scores(model, loaded.tokenizer, text) for name, text in texts.items()}
            stored |= {"format_version": EVALUATION_VERSION, "rules": rules}
            ranks.on_first_rank(lambda: write_json(self._path, stored))
        return stored

    def evaluation(self, model: Model, tokenizer: TokenizerProtocol) -> Evaluation:
        """Return the facts `before` and `retention`, for a model that is now trained."""
        try:
            before = self.before(model.device)
        except FzError as error:
            ranks.note_once(f"Warning: there are no scores from before training. {error}")
            return Evaluation()
        facts = {"before": before["own"]}
        if self._other:
            facts["retention"] = {"source": self._other.corpus.name, **self._scores(model, tokenizer, self._other)}
            facts["retention"] |= {f"{key}_before": value for key, value in before["other"].items()}
        return Evaluation(facts=facts)

    def _scores(self, model: Model, tokenizer: TokenizerProtocol, text: HeldOutText) -> dict[str, Any]:
        stride = self._settings.stride and min(self._settings.stride, model.context_length)
        with model.evaluating():
            found = LikelihoodTask().evaluate(model, tokenizer, text, replace(self._settings, stride=stride))
        figures = {key: found.figures[key] for key in ("bits_per_byte", "chars_per_token")}
        return figures | {"interval": found.intervals.get("bits_per_byte")}


def _other_text(name: Any, data: Mapping[str, Any]) -> HeldOutText:
    """A source that the run replays is split as the run splits it. One too small to be split is scored whole."""
    source = Source(source=name, cache_dir=data["cache_dir"])
    replayed = (own for own, _ in weighted_sources(data) if own.absolute_source() == source.absolute_source())
    try:
        corpus = stage(next(replayed, source))
    except FzError as error:
        raise FzError(f"Cannot read evaluation.retention: {error}") from error
    return HeldOutText(corpus, "validation" if corpus.validation.num_chars else "all", data["max_validation_chars"])
