"""Bring what an earlier release stored to today's format. No other module knows that there were any.

A migration writes in the defaults of the release that stored the data, so the tables here never change. Everything is
plain values, and nothing else of fz is used.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from fz.errors import FzError

TOKENIZER_VERSION = 5
CONFIG_VERSION = 4  # of a run folder and its config.yaml
CHECKPOINT_VERSION = 4
POSITION_VERSION = 3  # the place in the data, inside a checkpoint
EVALUATION_VERSION = 1
EXPORT_VERSION = 2
RECORD_VERSION = 5  # a study's record of a run
STUDY_VERSION = 2  # study.yaml
SHARDS_VERSION = 2  # meta.json of token shards; in version 1, token_bytes.npy left out what operators add

# The defaults and presets of release 0.3. What releases 0.1 and 0.2 had of them was the same.
_FLAGS: dict[str, Any] = {
    **dict.fromkeys(("capitalize", "serialize", "repeat", "split_operators"), True),
    **dict.fromkeys(("word_case", "split_case", "fuse_shorter", "choose_operators"), False),
    **{"fuse_top": 0, "join_marks": False, "phrases": 0.0, "phrase_tokens": 7, "wide_alphabet": False},
    **{"prefixes": 0.0, "prefix_words": 32, "rules": [], "split": None, "algorithm": "bpe"},
}
_PLAIN = dict.fromkeys(("capitalize", "serialize", "repeat"), False)
_WORDS = {"word_case": True, "split_case": True}
_HYBRID = _WORDS | {"fuse_top": 2000, "fuse_shorter": True}
_PHRASES = {"join_marks": True, "phrases": 0.15, "phrase_tokens": 5}
_PRESETS: dict[str, Mapping[str, Any]] = {
    "baseline": _PLAIN,
    "paper": {},
    "fused": {"split_operators": False},
    "compact": _WORDS | {"split_operators": False},
    "hybrid": _HYBRID,
    "phrases": _PLAIN | _PHRASES,
    "dense": _HYBRID | _PHRASES | {"choose_operators": True},
    "compound": _PLAIN | _WORDS | {"join_marks": True, "wide_alphabet": True, "prefixes": 0.1},
    "bytes": _PLAIN | {"algorithm": "bytes"},
    "unigram": _PLAIN | {"algorithm": "unigram"},
}
_SETTINGS: dict[str, dict[str, Any]] = {
    "data": {
        **dict.fromkeys(("subset", "column", "group", "separator", "encoding", "max_documents", "max_chars")),
        **{"file_seed": None, "skip_broken": False, "validation_fraction": 0.05, "codec": "paper", "tokenizer": None},
        **{"vocab_size": 16_000, "normalize": True, "max_tokenizer_chars": 200_000_000, "context_length": 512},
        **{"global_batch_size": 32, "max_validation_chars": 5_000_000, "tuning": False},
    },
    "model": {
        **{"architecture": "gpt2", "size": "small", "num_layers": None, "width": None, "num_heads": None},
        **{"embedding": "plain", "dropout": 0.1, "optimizer": "adamw", "learning_rate": 4e-4, "warmup_steps": 1000},
        **{"decay_share": 1.0, "weight_decay": 0.01, "gradient_clip": 1.0, "induction_init": False},
    },
    "budget": dict.fromkeys(("chars", "seconds", "flops")),
    "evaluation": {
        **dict.fromkeys(("max_new_chars", "heal", "mask_operators", "top_k", "python", "stride", "tasks")),
        **{"max_new_tokens": 256, "constraint": "grammar", "temperature": 0.0, "top_p": 1.0, "seed": 1},
        **{"batch_size": 64, "prompts": 1000, "robustness": False, "both_constraints": False},
    },
    "trainer": {"max_steps": 50_000, "precision": None},
}
_PRECISIONS = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_OF_THE_RUN = ("seed_everything", "data.source", "data.codec", "data.tokenizer", "data.tuning", "trainer.max_steps")


def check_version(stored: Mapping[str, Any], newest: int, what: str) -> int:
    """Return the `format_version` of a stored object, and refuse one that this release cannot read."""
    version = stored.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise FzError(f"{what} has no format version, so fz did not write it. Check the path.")
    if version > newest:
        raise FzError(
            f"{what} has format version {version}, from a newer fz; this one reads up to version {newest}. "
            "Upgrade fz to open it."
        )
    return version


def current_tokenizer(stored: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Return a tokenizer's state. Up to version 4 it lacked some flags and tables."""
    if check_version(stored, TOKENIZER_VERSION, what) == TOKENIZER_VERSION or "kind" in stored:
        return {**stored, "format_version": TOKENIZER_VERSION}
    with _unless_damaged(what):
        tables = dict.fromkeys(("phrases", "dropped", "scores", "prefixes", "common", "endings"), ())
        return {**tables, **stored, "codec": _flags(stored["codec"]), "format_version": TOKENIZER_VERSION}


def current_config(stored: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Return a run's `config.yaml`."""
    if (version := check_version(stored, CONFIG_VERSION, what)) == CONFIG_VERSION:
        return dict(stored)
    with _unless_damaged(what):
        return _without_circuit(stored) | {"format_version": CONFIG_VERSION} if version == 3 else _config(stored)


def update_checkpoint(stored: Any, what: str) -> None:
    """Change a checkpoint in place."""
    if not isinstance(stored, dict) or not isinstance(stored.get("fz"), dict):
        raise FzError(f"{what} is a PyTorch file, but fz did not write it. Give one from `fz fit` or LanguageModel.")
    own = stored["fz"]
    if (version := check_version(own, CHECKPOINT_VERSION, what)) == CHECKPOINT_VERSION:
        return
    with _unless_damaged(what):
        if version == 1:
            network = own["network"] = {"model_type": "gpt2", **own.pop("gpt2_config")}
            layers, width, data = network["n_layer"], network["n_embd"], stored["TextDataModule"]
            flops = 6 * width * (12 * layers * width + network["vocab_size"] + 2 * layers * network["n_positions"])
            own["spent"]["flops"] = float(own["spent"]["tokens_seen"] * flops)
            own |= {"corpus": data["corpus"], "order": data.get("order", "segments")}
            own |= {"precision": own["config"]["trainer"]["precision"], "seed": own["config"]["seed_everything"]}
        elif version == 3:
            own |= {"format_version": CHECKPOINT_VERSION, "config": _without_circuit(own["config"])}
            return
        own |= _origin(own) | {"format_version": CHECKPOINT_VERSION, "course": own.get("course", {})}
        own["network"] = current_network(own["network"])
        own["inherited"] = current_inheritance(own.get("inherited", {}))
        if "Supervisor" in stored.get("callbacks", {}):  # its best score counted text that is now left out
            stored["callbacks"]["Supervisor"]["best_bits_per_byte"] = math.inf


def current_network(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's config. Release 0.3 knew one layout of parts, that of `compound`, and stored its sizes alone."""
    own = dict(config)
    if sizes := own.pop("part_sizes", None):
        prefixes, bases, cases = sizes
        own["part_layout"] = [[prefixes, cases * bases, bases], [bases, 1, 0], [cases, bases, bases + prefixes]]
    return own


def current_position(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's place in the data. A place in another order has no counterpart, so `read` is then None."""
    if check_version(stored, POSITION_VERSION, "The checkpoint's data position") == POSITION_VERSION:
        return dict(stored)
    return {"format_version": POSITION_VERSION, "corpus": stored["corpus"], "settings": {}, "read": None}


def current_evaluation(stored: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Return an `evaluation.json`. Release 0.1 did not name its rules of scoring."""
    check_version(stored, EVALUATION_VERSION, what)
    return {"format_version": EVALUATION_VERSION, "scoring_version": 1, **stored}


def current_export_record(stored: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Return an `fz_export.json`."""
    if check_version(stored, EXPORT_VERSION, what) == EXPORT_VERSION or "config" not in stored:
        return dict(stored)
    with _unless_damaged(what):
        return {"precision": None, **stored, **_origin(stored), "format_version": EXPORT_VERSION}


def current_inheritance(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return what an export hands on. Up to release 0.3 its code named the two special tokens `[PAD]` and `[SEP]`."""
    files = dict(stored.get("wrapper_files", {}))
    with _unless_damaged("The export's tokenizer_config.json"):
        settings = json.loads(files.get("tokenizer_config.json", "{}"))
        if settings.get("added_tokens_decoder", {}).get("1", {}).get("content") != "[SEP]":
            return dict(stored)
    settings.pop("split_special_tokens", None)  # it kept those names as text, and would hide added tokens
    files["tokenizer_config.json"] = json.dumps(settings).encode()
    for name, content in files.items():
        files[name] = content.replace(b"[PAD]", b"<|fz_pad|>").replace(b"[SEP]", b"<|fz_sep|>")
    return {**stored, "wrapper_files": files}


def current_study_record(stored: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Return a study's record of a run. In version 1 it had only the settings that the configs stated."""
    if (version := check_version(stored, RECORD_VERSION, what)) == RECORD_VERSION:
        return dict(stored)
    with _unless_damaged(what):
        if version == 4:
            settings = {"model.induction_init": False} | stored["settings"]
            return {**stored, "format_version": RECORD_VERSION, "settings": settings}
        defaults = {f"{section}.{name}": value for section, own in _SETTINGS.items() for name, value in own.items()}
        settings = defaults | {"init_from": None} | stored["settings"]
        settings["data.codec"] = _flags(stored["codec"] if version == 1 else settings["data.codec"])
        precision = settings["trainer.precision"]
        settings["trainer.precision"] = _PRECISIONS.get(str(precision), precision)
        if any(settings[f"budget.{unit}"] for unit in _SETTINGS["budget"]):
            settings["trainer.max_steps"] = None
    order = "random windows" if settings.pop("data.random_windows", False) else "segments" if version == 1 else "blocks"
    failure, shares_tokenizer = stored.get("failure"), version == 1 and settings["init_from"]
    return {
        "format_version": RECORD_VERSION,
        "settings": settings,
        "order": order,
        "rates": stored.get("rates", []),
        "sizes": stored.get("sizes", []),
        "failure": failure,
        "has_diverged": any(words in (failure or "") for words in ("Training diverged", "weights have diverged")),
        "flaw": "they all took their tokenizer from init_from" if shares_tokenizer else None,
    }


def current_study(stored: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Return a `study.yaml`."""
    if check_version(stored, STUDY_VERSION, what) == STUDY_VERSION:
        return dict(stored)
    with _unless_damaged(what):
        sources = [  # a user may have added some
            own | {"base": _without_circuit(own["base"])}
            if isinstance(own, dict) and isinstance(own.get("base"), dict)
            else own
            for own in stored["sources"]
        ]
        return {**stored, "format_version": STUDY_VERSION, "sources": sources}


def study_definition(records: Mapping[str, Mapping[str, Any]], verdicts: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the `study.yaml` of a folder from before there was one, given the record of each seed by its run's name.

    Only `verdicts` tell which arms were compared, and in what. The margin was stored nowhere.
    """
    first: dict[tuple[str, str, str], Mapping[str, Any]] = {}  # by source, scale and arm
    seeds: dict[str, set[int]] = {}
    for name, record in records.items():
        condition, arm, seed = name.split("/")
        first.setdefault((*condition.partition("@")[::2], arm), record)
        seeds.setdefault(arm, set()).add(int(seed.removeprefix("seed-")))
    control = verdicts[0]["control"] if verdicts else "baseline" if "baseline" in seeds else min(seeds)
    of_control = {key[:2]: record for key, record in sorted(first.items(), key=lambda pair: pair[0][2] == control)}

    def arm_of(name: str) -> dict[str, Any]:
        key = next(key for key in first if key[2] == name)
        record, settings, usual = first[key], first[key]["settings"], of_control[key[:2]]
        own = {"name": name, "seed_offset": max(min(seeds[name]) - min(seeds.get(control, seeds[name])), 0)}
        if settings["data.tokenizer"]:
            return own | {"tokenizer": settings["data.tokenizer"]}
        has_own_size = not record["sizes"] and settings["data.codec"]["algorithm"] != "bytes"
        has_own_size &= bool(usual["sizes"]) or settings["data.vocab_size"] != usual["settings"]["data.vocab_size"]
        own |= {"vocab_size": settings["data.vocab_size"]} if has_own_size else {}
        return own | {"codec": settings["data.codec"]}

    def shared(record: Mapping[str, Any]) -> dict[str, Any]:
        tuned = ["model.learning_rate"] * bool(record["rates"]) + ["data.vocab_size"] * bool(record["sizes"])
        names = [name for name in record["settings"] if not name.startswith("budget.")]
        return {name: record["settings"][name] for name in names if name not in (*_OF_THE_RUN, *tuned)}

    def scale_of(record: Mapping[str, Any]) -> dict[str, Any]:
        amounts = {unit: record["settings"][f"budget.{unit}"] for unit in _SETTINGS["budget"]}
        amounts["steps"] = record["settings"]["trainer.max_steps"]
        tuned = {"model.learning_rate": record["rates"], "data.vocab_size": record["sizes"]}
        return {
            "budget": {unit: amount for unit, amount in amounts.items() if amount},
            "tune": {name: values for name, values in tuned.items() if values} or None,
        }

    sources = {source: record for (source, _), record in of_control.items()}
    scales = {}
    for (source, scale), record in of_control.items():
        own = {name: value for name, value in shared(record).items() if shared(sources[source]).get(name) != value}
        scales[scale] = scale_of(record) | ({"name": scale, "settings": own} if scale else {})
    pairs = dict.fromkeys((entry["arm"], entry["control"]) for entry in verdicts if entry["control"] != control)
    names = dict.fromkeys([control, *(entry["arm"] for entry in verdicts), *seeds])
    return {
        "sources": [
            {"name": name, "source": record["settings"]["data.source"], "base": shared(record)}
            for name, record in sources.items()
        ],
        "codecs": [arm_of(name) for name in names if name in seeds],
        "seeds": sorted({seed - arm_of(arm)["seed_offset"] for arm, own in seeds.items() for seed in own}),
        "control": control,
        **({"comparisons": [{"arm": arm, "control": other} for arm, other in pairs]} if pairs else {}),
        "primary": verdicts[0].get("figure", "bits_per_byte") if verdicts else "bits_per_byte",
        **(scales.get("") or {"scales": list(scales.values())}),
    }


def _flags(codec: str | Mapping[str, Any]) -> dict[str, Any]:
    own = {"preset": codec} if isinstance(codec, str) else dict(codec)
    flags = _FLAGS | dict(_PRESETS[own.pop("preset", "paper")]) | own
    flags.setdefault("endings", 0.0 if flags["prefixes"] else None)
    return flags | {"wide_alphabet": True} if flags["algorithm"] != "bpe" else flags  # there it has no effect


def _config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Complete the sections that are there. A checkpoint of another trainer, or an export, has only some."""
    whole = {name: _SETTINGS[name] | own if name in _SETTINGS else own for name, own in stored.items()}
    if "data" in whole:
        whole["data"].pop("random_windows", None)
        whole["data"]["codec"] = _flags(whole["data"]["codec"])
    return whole | {"format_version": CONFIG_VERSION}


def _without_circuit(config: Mapping[str, Any]) -> dict[str, Any]:
    return {name: {"induction_init": False} | own if name == "model" else own for name, own in config.items()}


def _origin(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config and the order of a trained model. Release 0.3 recorded random windows as blocks."""
    is_random = stored["config"].get("data", {}).get("random_windows")
    order = "random windows" if is_random else stored.get("order", "segments")
    return {"config": _config(stored["config"]), "order": order}


@contextmanager
def _unless_damaged(what: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise FzError(f"{what} is damaged ({error!r}). Restore it from a copy.") from error
