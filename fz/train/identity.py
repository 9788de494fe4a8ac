"""Tell which settings make a run the run that it is, and name its folder after them."""

import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fz.codec.codec import Codec, codec_setting
from fz.runtime.storage import digest
from fz.train.settings import BUDGET_SETTINGS, RunSettings

# These change where and how fast a run goes, not what it learns.
_FREE = ("data.micro_batch_size", "data.num_workers", "data.cache_dir", "model.compile", "model.gradient_checkpointing")
_PRECISIONS = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}


def deciding_settings(run: RunSettings) -> dict[str, Any]:
    """Return the settings that decide the trained weights and their score, by dotted name."""
    config = run.as_config()
    settings = {name: config[name] for name in ("seed_everything", "init_from")}
    for section in ("data", "model", "budget"):
        settings |= {f"{section}.{name}": value for name, value in config[section].items()}
    settings["data.codec"] = codec_setting(Codec.parse(run.data.codec))
    settings["trainer.precision"] = _PRECISIONS.get(str(run.trainer.precision), run.trainer.precision)
    settings["trainer.max_steps"] = config["trainer"]["max_steps"]
    return {name: value for name, value in settings.items() if name not in _FREE}


def folder_of(run: RunSettings) -> Path:
    """Return `run_dir`, or else a readable name under `runs/` that ends in a hash of the deciding settings."""
    if run.run_dir:
        return Path(run.run_dir).expanduser()
    named = {name: value for name, value in deciding_settings(run).items() if value is not None}
    source = (_label(run.data.source) or "corpus") if isinstance(run.data.source, str) else "mixture"
    tokens = _label(named.get("data.tokenizer")) or Codec.parse(run.data.codec).name
    return Path("runs", f"{source}-{tokens}-{run.model.size}-seed{run.seed_everything}-{digest(named)[:8]}")


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Return the names of the deciding settings that differ, leaving out a budget that has only grown."""
    changed = [name for name, old in before.items() if now[name] != old]
    if not any(map(before.get, BUDGET_SETTINGS)):  # the default budget is in steps, and how many was never stated
        before = {**before, "trainer.max_steps": 1}
    grown = [name for name in BUDGET_SETTINGS if before[name] and now[name] and now[name] > before[name]]
    return [name for name in changed if name not in grown]


def describe_change(name: str, before: Any, now: Any) -> str:
    """Say how a deciding setting differs; of a codec, in which flags."""
    if name == "data.codec" and not (isinstance(before, str) and isinstance(now, str)):
        old, new = (asdict(Codec.parse(setting)) for setting in (before, now))
        changed = [flag for flag in old if old[flag] != new[flag]]
        return "; ".join(describe_change(f"data.codec's {flag}", old[flag], new[flag]) for flag in changed)
    was, is_now = ("not set" if value is None else repr(value) for value in (before, now))
    return f"{name} was {was} and is now {is_now}"


def _label(location: object) -> str:
    return re.sub(r"\W+", "-", Path(location).name).strip("-")[:40] if isinstance(location, str) else ""
