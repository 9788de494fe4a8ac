"""Build the description of a run from configs, flags or keywords. Later ones win."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import yaml

from fz.codec.codec import Codec, codec_setting
from fz.data.sources.source import Source, absolute_setting
from fz.errors import FzError
from fz.migrate import current_config
from fz.models.settings import SIZES
from fz.runtime.config_files import Schema, find_config, read_config, with_counts
from fz.runtime.run_files import RunFiles
from fz.runtime.terminal import note
from fz.train.precedence import Precedence, value_of
from fz.train.settings import DIMENSIONS, SECTIONS, RunSettings, TrainerSettings, holds_objects

Layer = str | PathLike[str] | Mapping[str, Any]


def describe_run(*layers: Layer) -> RunSettings:
    """Return the run that the layers describe. Each is a config's name or path, or nested or dotted settings."""
    schema = Schema(prog="fz fit")
    declare_settings(schema)
    arguments: list[str] = []
    objects: dict[str, Any] = {}
    precedence = Precedence()
    for layer in layers:
        if isinstance(layer, Mapping):
            settings = _in_sections(layer)
            trainer = settings.get("trainer", {})
            objects = {name: value for name, value in objects.items() if name not in trainer}
            objects |= {name: trainer.pop(name) for name in list(trainer) if holds_objects(trainer[name])}
            arguments += ["--config", _as_yaml(with_counts(settings), "These settings", precedence)]
        else:
            arguments += ["--config", config_text(layer, precedence)]
    run = read_run(schema.parse_args(arguments), precedence)
    return replace(run, trainer=TrainerSettings.of(run.trainer.arguments() | objects))


def declare_settings(schema: Schema, *, for_help: bool = False) -> None:
    """Add each setting of a run. The help lists those of the trainer that matter, and so need not load Lightning."""
    schema.add_argument("-c", "--config", action="config", help="A config file, or the name of a shipped one.")
    schema.add_argument(
        "--seed_everything", type=int, default=1, help="Decides the weights, the order of the text and dropout."
    )
    schema.add_argument("--run_dir", type=str | None, help="The run folder. By default a name under runs/.")
    schema.add_argument(
        "--init_from",
        type=str | None,
        help="Start from the weights of this run, checkpoint, export or Hugging Face causal model. It fixes the "
        "model's dimensions, and the tokenizer unless data.tokenizer is set or, for a Hugging Face model, data.codec.",
    )
    for name, section in SECTIONS.items():
        schema.add_class_arguments(section, name, sub_configs=True)
    if for_help:
        schema.add_class_arguments(TrainerSettings, "trainer", skip={"others"})
        return
    from lightning.pytorch import Trainer

    schema.add_class_arguments(Trainer, "trainer", fail_untyped=False, sub_configs=True)
    schema.set_defaults({f"trainer.{name}": value for name, value in TrainerSettings().arguments().items()})


def read_run(parsed: Any, precedence: Precedence) -> RunSettings:
    """Return the run that a schema with `declare_settings` has parsed."""
    from lightning.pytorch import Trainer

    config = parsed.as_dict()
    for name in (*SECTIONS, "trainer"):
        config[name].pop("__path__", None)  # where a section was read from a file of its own
    precedence.settle(config)
    data, trainer = config["data"], config["trainer"]
    data["source"] = absolute_setting(data["source"])
    data["tokenizer"] = data["tokenizer"] and absolute_location(data["tokenizer"])
    if (retention := config["evaluation"]["retention"]) and Source(source=retention).is_local():
        config["evaluation"]["retention"] = absolute_setting(retention)
    if (clip := trainer.pop("gradient_clip_val")) is not None:  # Lightning's name for the same setting
        config["model"]["gradient_clip"] = float(clip)
    own, stock = TrainerSettings().arguments(), inspect.signature(Trainer).parameters
    config["trainer"] = {name: value for name, value in trainer.items() if name in own or value != stock[name].default}
    if config["init_from"]:
        config = with_inherited(config, precedence)
    precedence.refuse_unused(config)
    return RunSettings.from_config(config)


def config_text(name: str | PathLike[str], precedence: Precedence) -> str:
    """Return a config as YAML, so that shipped names and Windows encodings work wherever a file would."""
    if not isinstance(name, str | PathLike):
        raise FzError(f"A config is a name or a path, not {name!r}.")
    path = find_config(fspath(name))
    return _as_yaml(read_config(path), f"The config {path}", precedence)


def _as_yaml(settings: dict[str, Any], what: str, precedence: Precedence) -> str:
    if "format_version" in settings:
        settings = current_config(settings, what)
    precedence.add(settings)
    try:
        return yaml.safe_dump({name: settings[name] for name in settings if name != "format_version"}, sort_keys=False)
    except yaml.representer.RepresenterError as error:
        raise FzError(f"{what} hold {error.args[-1]!r}. Give text, numbers, paths, lists and mappings.") from error


def _in_sections(layer: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `layer` with each dotted name moved into its section."""
    settings: dict[str, Any] = {}
    for name, value in _plain(layer).items():
        section, dot, rest = name.partition(".")
        if section not in (*SECTIONS, "trainer"):
            settings[name] = value
        elif dot or isinstance(value, dict):
            settings.setdefault(section, {}).update({rest: value} if dot else value)
        elif value is not None:
            raise FzError(f"{section} is a section. Give its settings as a mapping, not {value!r}.")
    return settings


def _plain(value: Any) -> Any:
    """Spell the values that Python has types for as a config would."""
    if isinstance(value, Mapping):
        return {str(name): _plain(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    if isinstance(value, Codec):
        return codec_setting(value)
    if isinstance(value, timedelta):
        return {"days": value.days, "seconds": value.seconds}
    if type(value).__module__ == "numpy":
        return value.tolist()
    return fspath(value) if isinstance(value, PathLike) else value


def with_inherited(config: dict[str, Any], precedence: Precedence) -> dict[str, Any]:
    """Return a run's config with the settings that the weights and tokenizer of its `init_from` fix."""
    from fz.models.architectures import ARCHITECTURES, check_context
    from fz.models.loading import open_model
    from fz.runtime.launch import quiet_libraries
    from fz.tokenizers.extension import check_extendable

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

    recorded, states_codec = loaded.record.get("config", {}).get("data", {}), precedence.is_stated("data.codec")
    earlier = recorded if resumes else {}
    if data["tokenizer"]:
        pass
    elif earlier.get("tokenizer") and (not states_codec or data["codec"] == earlier["codec"]):
        inherited["data"] = {"tokenizer": earlier["tokenizer"]}
    elif data["extend"]:
        check_extendable(tokenizer)
        inherited["data"] = {"tokenizer": origin}
    elif tokenizer.has_codec:
        vocab_size = earlier.get("vocab_size", tokenizer.vocab_size)
        inherited["data"] = {
            "codec": codec_setting(tokenizer.codec),
            "vocab_size": vocab_size,
            "normalize": tokenizer.normalize,
        }
    elif not states_codec:
        inherited["data"] = {"tokenizer": origin}

    fixed = {f"{section}.{name}": [value] for section, own in inherited.items() for name, value in own.items()}
    fixed |= {name: fixed.get(name, []) for name in DIMENSIONS}
    fixed["model.size"] = [
        size for size, own in SIZES.items() if [[each] for each in own] == [*map(fixed.get, DIMENSIONS)]
    ]
    fixed.get("data.vocab_size", []).append(recorded.get("vocab_size"))  # its merges may have run out
    for name, values in fixed.items():
        value = codec_setting(Codec.parse(data["codec"])) if name == "data.codec" else value_of(config, name)
        if precedence.is_asked_beside(name, "init_from") and value not in (None, *values):
            raise FzError(f"{name} cannot be {value} beside init_from, whose model decides it. Leave {name} out.")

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
