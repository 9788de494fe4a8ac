"""Let a later setting replace the earlier ones that it contradicts, and refuse one that could have no effect."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from fz.codec.codec import Codec
from fz.errors import FzError
from fz.runtime.config_files import flatten
from fz.tokenizers.loading import LEARNING_SETTINGS, LEARNING_SIZES, unused_beside
from fz.train.settings import BUDGET_SETTINGS, DIMENSIONS, SECTIONS

_CLIPS = ("model.gradient_clip", "trainer.gradient_clip_val")  # Lightning's name for the same setting
_ALTERNATIVES = (BUDGET_SETTINGS, _CLIPS)
_REPLACES = {
    "model.size": DIMENSIONS,
    "data.tokenizer": tuple(f"data.{name}" for name in LEARNING_SETTINGS),
    "data.codec": ("data.tokenizer", "data.extend"),
    "data.extend": ("data.codec", "data.vocab_size"),
} | {name: tuple(other for other in group if other != name) for group in _ALTERNATIVES for name in group}


class Precedence:
    """Which layer gave each setting last. A layer is a config, the flags between two configs, or a call's keywords."""

    def __init__(self) -> None:
        self._layers: dict[str, int] = {}
        self._stored: set[int] = set()
        self._count = 0

    def add(self, settings: Mapping[str, Any]) -> None:
        """Take note of the next layer. One that fz stored lists unused settings too, so it asks for none of them."""
        self._count += 1
        self._layers |= {".".join(name.split(".")[:2]): self._count for name in flatten(settings)}
        if "format_version" in settings:
            self._stored.add(self._count)

    def is_stated(self, name: str) -> bool:
        """Tell whether any layer gave `name`."""
        return name in self._layers

    def is_asked_beside(self, name: str, other: str) -> bool:
        """Tell whether a user gave `name` together with `other`, or after it."""
        layer = self._layers.get(name, 0)
        return layer >= self._layers.get(other, 1) and layer not in self._stored

    def settle(self, config: dict[str, Any]) -> None:
        """Put the settings of a run's `config` that were replaced back to their defaults."""
        for name in sorted(_REPLACES.keys() & self._layers.keys(), key=self._layers.__getitem__, reverse=True):
            replaced = _REPLACES[name]
            if name == "data.tokenizer" and (tokenizer := value_of(config, name)):
                replaced = tuple(f"data.{own}" for own in unused_beside(tokenizer, config["data"]["extend"]))
            for other in replaced if name in self._layers and value_of(config, name) is not None else ():
                if 0 < self._layers.get(other, 0) < self._layers[name]:
                    section, _, key = other.partition(".")
                    defaults = {own.name: own.default for own in fields(SECTIONS.get(section, SECTIONS["budget"]))}
                    config[section][key] = defaults.get(key)
                    del self._layers[other]
        for group in _ALTERNATIVES:
            given = [name for name in group if self.is_asked_beside(name, name) and value_of(config, name) is not None]
            if len(given) > 1:
                raise FzError(f"Set {given[0]} or {given[1]}, not both.")

    def refuse_unused(self, config: Mapping[str, Any]) -> None:
        """Refuse a setting for learning a tokenizer that is not learned."""
        data = config["data"]
        if data["tokenizer"]:
            cause = "data.tokenizer" if self.is_stated("data.tokenizer") else "init_from"
            self._refuse(
                unused_beside(data["tokenizer"], data["extend"]), cause, f"the tokenizer is {data['tokenizer']}"
            )
        elif Codec.parse(data["codec"]).algorithm == "bytes":
            self._refuse(LEARNING_SIZES, "data.codec", "the codec bytes learns nothing")

    def _refuse(self, names: Iterable[str], cause: str, reason: str) -> None:
        for name in names:
            if self.is_asked_beside(f"data.{name}", cause):
                raise FzError(f"data.{name} has no effect beside {cause}: {reason}. Leave one of them out.")


def laid_over(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Join layers of dotted settings into one. A setting replaces what lies above or within its name, too."""
    joined: dict[str, Any] = {}
    for layer in layers:
        names = [*layer, *(other for name in layer if layer[name] is not None for other in _REPLACES.get(name, ()))]
        joined = {name: value for name, value in joined.items() if not any(_overlap(name, own) for own in names)}
        joined |= layer
    return joined


def _overlap(name: str, other: str) -> bool:
    return f"{name}.".startswith(f"{other}.") or other.startswith(f"{name}.")


def value_of(config: Mapping[str, Any], name: str) -> Any:
    """Return a setting by its dotted name."""
    section, _, key = name.partition(".")
    return config[section][key]
