"""Make a run's settings agree with the model that it starts from."""

from pathlib import Path
from typing import Any

from fz.codec import Tokenizer
from fz.codec.codec import codec_setting
from fz.machine.quiet import quiet_libraries
from fz.models.loading import open_model
from fz.models.networks.architectures import ARCHITECTURES, check_context
from fz.run_files import RunFiles
from fz.terminal import note


def with_inherited(config: dict[str, Any], *, states_codec: bool) -> dict[str, Any]:
    """Return a run's config with the settings that the weights and tokenizer of its `init_from` fix."""
    origin = absolute_location(config["init_from"])
    own = RunFiles(Path(config["run_dir"] or "").expanduser()).last  # has the same, should the origin be gone
    resumes = bool(config["run_dir"]) and own.exists()
    with quiet_libraries():
        loaded = open_model(own if resumes else origin)
    network, tokenizer, data = loaded.model.config.get_text_config(), loaded.tokenizer, config["data"]
    check_context(network, data["context_length"], origin)

    architecture = ARCHITECTURES.get(network.model_type, "inherited")
    inherited: dict[str, dict[str, Any]] = {"model": {"architecture": architecture}, "data": {}}
    if architecture != "inherited":
        dimensions = network.num_hidden_layers, network.hidden_size, network.num_attention_heads
        inherited["model"] |= zip(("num_layers", "width", "num_heads"), dimensions, strict=True)

    earlier = loaded.record["config"]["data"] if resumes else {}
    if data["tokenizer"]:
        pass
    elif earlier.get("tokenizer") and (not states_codec or data["codec"] == earlier["codec"]):
        inherited["data"] = {"tokenizer": earlier["tokenizer"]}
    elif isinstance(tokenizer, Tokenizer):
        vocab_size = earlier.get("vocab_size", tokenizer.vocab_size)
        inherited["data"] = {
            "codec": codec_setting(tokenizer.codec),
            "vocab_size": vocab_size,
            "normalize": tokenizer.normalize,
        }
    elif not states_codec:
        inherited["data"] = {"tokenizer": origin}

    changed = [
        f"{section}.{name} {value}"
        for section in ("data", "model")
        for name, value in inherited[section].items()
        if config[section][name] != value and (config[section][name] is not None or name == "tokenizer")
    ]
    if changed:
        note(f"init_from sets {', '.join(changed)}.")
    return config | {"init_from": origin} | {section: config[section] | inherited[section] for section in inherited}


def absolute_location(origin: str) -> str:
    """Return a path so that it means the same from any working directory, and a name on the hub as it is."""
    path = Path(origin).expanduser()
    return str(path.resolve()) if path.exists() else origin
