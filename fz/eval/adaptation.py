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
from fz.runtime.storage import digest, read_json, write_json
from fz.tokenizers.interface import TokenizerProtocol


class Adaptation:
    """The texts of one run, whose `config` has an `init_from`. Every process must make the same calls.

    The first model is scored before training, since it may be gone afterwards, and its scores stay in the run's folder.
    """

    def __init__(
        self, config: Mapping[str, Any], text: HeldOutText, settings: FinalEvaluationSettings, folder: Path
    ) -> None:
        self._origin, self._path = config["init_from"], RunFiles(folder).before
        self._settings, self.texts = replace(settings, robustness=False), {"own": text}
        if settings.retention:
            ranks.on_first_rank(lambda: _other_text(settings.retention, config["data"]).split)  # stages it
            self.texts["other"] = _other_text(settings.retention, config["data"])

    def before(self, name: str, device: torch.device) -> dict[str, Any]:
        """Return the first model's scores on one of the `texts`."""
        text = self.texts[name]
        rules = [SCORING_VERSION, self._settings.stride, self._settings.context_length, text.corpus.fingerprint]
        stored = ranks.on_first_rank(lambda: read_json(self._path, "scores") if self._path.is_file() else {})
        if stored.get(name, {}).get("rules") != rules:
            ranks.note_once(f"Scoring {self._origin} as it came, on {text.corpus.name}.")
            loaded = open_model(self._origin)
            weights = digest([own.flatten()[:16].tolist() for own in loaded.model.parameters()])
            if stored.setdefault("weights", weights) != weights:
                raise FzError(f"{self._origin} has changed since this run began from it.")
            scores = self._scores(loaded.ready_on(device), loaded.tokenizer, text)
            stored |= {"format_version": EVALUATION_VERSION, name: {"rules": rules, "scores": scores}}
            ranks.on_first_rank(lambda: write_json(self._path, stored))
        return stored[name]["scores"]

    def evaluation(self, model: Model, tokenizer: TokenizerProtocol) -> Evaluation:
        """Return the facts `before` and `retention`, for a model that is now trained."""
        facts = {}
        try:
            facts["before"] = self.before("own", model.device)
            if other := self.texts.get("other"):
                before = {f"{key}_before": value for key, value in self.before("other", model.device).items()}
                facts["retention"] = {"source": other.corpus.name, **self._scores(model, tokenizer, other), **before}
        except FzError as error:
            ranks.note_once(f"Warning: a score from before training is missing. {error}")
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
