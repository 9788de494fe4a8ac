"""`fz evaluate`."""

import json
from dataclasses import fields
from typing import Literal

from fz import ranks
from fz.assess.assessment import assess_generation, assess_likelihood, default_max_chars, result_folder, stage_for
from fz.cli.parser import Parser, output_folder, read_settings
from fz.cli.scores import print_scores
from fz.data.sources.source import Source
from fz.errors import FzError, require_at_least
from fz.eval.evaluation import Evaluation
from fz.eval.settings import EvaluationSettings
from fz.machine.job import quiet_job
from fz.machine.launching import join_for_evaluation
from fz.models.loading import open_model
from fz.run_files import RunFiles
from fz.terminal import note, printable


def evaluate(argv: list[str]) -> None:
    """Run `fz evaluate`."""
    parser = Parser("evaluate", "Score a model's likelihood and its generations.")
    parser.add_argument("model", help="A run folder, a checkpoint, an export, or a Hugging Face causal model.")
    parser.add_argument("--source", type=str | None, help="The corpus. By default the one that the model trained on.")
    parser.add_argument("--split", type=Literal["validation", "all"], default="validation", help="What to score.")
    parser.add_argument(
        "--max_validation_chars", type=int | None, help="A cap on the scored text. By default the run's."
    )
    parser.add_argument("--output", type=str | None, help="Where to save. By default a folder under evaluations/.")
    parser.add_argument("--json", action="store_true", help="Print only the JSON.")
    parser.add_argument("--devices", type=int, default=1, help="How many devices share the work.")
    parser.add_argument("--accelerator", default="auto", help="auto, cuda, mps or cpu.")
    parser.add_settings(EvaluationSettings)
    parser.add_settings(Source, "source")
    arguments = parser.parse_args(argv)
    settings = read_settings(EvaluationSettings, arguments)
    require_at_least(1, arguments, "devices", "max_validation_chars")
    output = output_folder(arguments.output)
    if output and RunFiles(output).config.exists():
        raise FzError(f"{output} is a run folder, whose own results stay. Choose another --output.")
    for field in fields(Source):
        if (
            not arguments.source
            and field.name not in ("source", "cache_dir")
            and arguments[field.name] != field.default
        ):
            raise FzError(f"--{field.name} describes a source. Give --source with it.")

    with quiet_job():
        device = join_for_evaluation(arguments.accelerator, arguments.devices)
        loaded = open_model(arguments.model)
        corpus = stage_for(loaded, read_settings(Source, arguments) if arguments.source else None, arguments.cache_dir)
        model, split = loaded.ready_on(device), arguments.split
        cap = arguments.max_validation_chars or default_max_chars(loaded, split)
        result = assess_likelihood(model, loaded.tokenizer, corpus, split=split, max_chars=cap)
        result |= assess_generation(model, loaded.tokenizer, corpus, settings, split)
        result |= Evaluation(facts={"training": loaded.record["training"]} if loaded.record else {})
        if ranks.rank() > 0:
            return
        if arguments.json:  # before saving, so that a read-only folder cannot lose the result
            print(json.dumps(result.record(), indent=1))
        else:
            print_scores(result.record())
        folder = output or result_folder(arguments.model, loaded, result, settings)
        result.save(folder)
        (note if arguments.json else print)(printable(f"Saved in {folder}"))
