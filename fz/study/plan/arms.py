"""The arms of a study: the tokenizers that it compares."""

from dataclasses import asdict, dataclass
from typing import Any

from fz.codec.codec import PRESETS, Codec, codec_setting
from fz.errors import FzError
from fz.study.plan.entries import check_name, folder_name

_OWN_KEYS = ("name", "codec", "tokenizer", "vocab_size", "seed_offset")
_LARGEST_OFFSET = 1_000_000


@dataclass(frozen=True)
class Arm:
    """A codec to learn a tokenizer with, or else an outside `tokenizer`. `seed_offset` is added to each seed."""

    name: str
    codec: Codec | None = None
    tokenizer: str | None = None
    vocab_size: int | None = None
    seed_offset: int = 0

    @property
    def data_settings(self) -> dict[str, Any]:
        """The `data` settings in which this arm differs from the others."""
        if self.codec is None:
            return {"tokenizer": self.tokenizer}
        size = {"vocab_size": self.vocab_size} if self.vocab_size else {}
        return {"codec": codec_setting(self.codec), **size}


def read_arm(entry: Any) -> Arm:
    """Return the arm that an entry of a study's `codecs` describes."""
    if not isinstance(entry, dict):
        return Arm(entry, Codec.preset(entry))
    offset, vocab_size = entry.get("seed_offset", 0), entry.get("vocab_size")
    if type(offset) is not int or not 0 <= offset <= _LARGEST_OFFSET:
        raise FzError(f"seed_offset must be a whole number from 0 to {_LARGEST_OFFSET}, not {offset!r}.")
    if vocab_size is not None and (type(vocab_size) is not int or vocab_size < 1):
        raise FzError(f"An arm's vocab_size must be a positive whole number, not {vocab_size!r}.")
    if "tokenizer" in entry:
        return _outside_arm(entry, offset)

    flags = {flag: value for flag, value in entry.items() if flag not in _OWN_KEYS}
    is_preset_name = entry.get("name") in tuple(PRESETS)
    start: Any = entry.get("codec", entry["name"] if is_preset_name and not flags else "paper")
    codec = Codec.parse(asdict(Codec.parse(start)) | flags)
    name = check_name(entry.get("name", None if codec.name == "custom" else codec.name), f"Codec {entry}")
    if name in PRESETS and Codec.preset(name) != codec:
        raise FzError(f"The codec named {name} has other flags than the preset {name}. Rename it.")
    return Arm(name, codec, vocab_size=vocab_size, seed_offset=offset)


def _outside_arm(entry: dict[str, Any], seed_offset: int) -> Arm:
    tokenizer = entry["tokenizer"]
    if not isinstance(tokenizer, str) or not tokenizer:
        raise FzError(f"An arm's tokenizer must be a name on the hub or a path, not {tokenizer!r}.")
    if others := [key for key in entry if key not in ("name", "tokenizer", "seed_offset")]:
        raise FzError(f"The tokenizer {tokenizer} is used as it is, so its arm cannot set {others[0]}. Remove one.")
    name = check_name(entry.get("name", folder_name(tokenizer)), f"The tokenizer {tokenizer}")
    if name in PRESETS:
        raise FzError(f"The arm with the tokenizer {tokenizer} has the name of the preset {name}. Rename it.")
    return Arm(name, tokenizer=tokenizer, seed_offset=seed_offset)
