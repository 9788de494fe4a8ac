"""Tell which settings make a run the run that it is, and name its folder after them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fz.codec.codec import Codec, codec_setting
from fz.runtime.storage import digest
from fz.train.settings import RunSettings

BUDGET_SETTINGS = ("trainer.max_steps", "budget.chars", "budget.seconds", "budget.flops")
# These change where and how fast a run goes, not what it learns.
_FREE = ("data.micro_batch_size", "data.num_workers", "data.cache_dir", "model.compile", "model.gradient_checkpointing")
# A folder's name covers these, and any other setting only where it leaves its default. So new ones rename no folder.
_ALWAYS_IN_NAME = re.compile(
    r"seed_everything|trainer\.max_steps"
    r"|data\.(source|skip_broken|validation_fraction|codec|vocab_size|normalize|max_tokenizer_chars|context_length)"
    r"|data\.(global_batch_size|max_validation_chars)"
    r"|model\.(size|dropout|learning_rate|warmup_steps|weight_decay|gradient_clip)"
)
_PRECISIONS = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}


def deciding_settings(run: RunSettings) -> dict[str, Any]:
    """Return the settings that decide the trained weights and their score, by dotted name."""
    config = run.as_config()
    settings = {name: config[name] for name in ("seed_everything", "init_from")}
    for section in ("data", "model", "budget"):
        settings |= {f"{section}.{name}": value for name, value in config[section].items()}
    settings["data.codec"] = codec_setting(Codec.parse(run.data.codec))
    settings["trainer.precision"] = _PRECISIONS.get(str(run.trainer.precision), run.trainer.precision)
    settings["trainer.max_steps"] = run.trainer.max_steps if run.limit.unit == "steps" else None
    return {name: value for name, value in settings.items() if name not in _FREE}


def folder_of(run: RunSettings) -> Path:
    """Return `run_dir`, or else a readable name under `runs/` that ends in a hash of the deciding settings."""
    if run.run_dir:
        return Path(run.run_dir).expanduser()
    defaults = deciding_settings(RunSettings())
    named = {
        name: value
        for name, value in deciding_settings(run).items()
        if value is not None and (_ALWAYS_IN_NAME.fullmatch(name) or value != defaults[name])
    }
    source = (_label(run.data.source) or "corpus") if isinstance(run.data.source, str) else "mixture"
    tokens = _label(named.get("data.tokenizer")) or Codec.parse(run.data.codec).name
    return Path("runs", f"{source}-{tokens}-{run.model.size}-seed{run.seed_everything}-{digest(named)[:8]}")


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Return the names of the deciding settings that differ, leaving out a budget that has only grown."""
    changed = [name for name, old in before.items() if now[name] != old]
    grown = [name for name in BUDGET_SETTINGS if before[name] and now[name] and now[name] > before[name]]
    return [name for name in changed if name not in grown]


def _label(location: object) -> str:
    return re.sub(r"\W+", "-", Path(location).name).strip("-")[:40] if isinstance(location, str) else ""
