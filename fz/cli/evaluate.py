"""`fz evaluate`."""

import json

from fz.assess.request import EvaluationJob, EvaluationRequest
from fz.cli.parser import Parser
from fz.cli.scores import print_scores
from fz.data.sources.source import Source
from fz.eval.settings import EvaluationSettings
from fz.terminal import note, printable

_SWITCHES = ("--heal", "--robustness")


def evaluate(argv: list[str]) -> None:
    """Run `fz evaluate`."""
    parser = Parser("evaluate", "Score a model's likelihood and its generations.")
    parser.add_argument("model", help="A run folder, a checkpoint, an export, or a Hugging Face causal model.")
    parser.add_argument("--source", type=str | None, help="The corpus. By default the one that the model trained on.")
    parser.add_argument("--json", action="store_true", help="Print only the JSON.")
    parser.add_settings(EvaluationJob)
    parser.add_settings(EvaluationSettings)
    parser.add_settings(Source, "source")
    options = parser.parse_args(with_switches_on(argv), defaults=False).as_dict()
    as_json = options.pop("json", False)
    request = EvaluationRequest.of(options.pop("model"), options)

    from fz import ranks
    from fz.assess.evaluating import carry_out
    from fz.machine.quiet import quiet_job

    with quiet_job():
        result, folder = carry_out(request)
        if ranks.rank() > 0:
            return
        if as_json:  # before saving, so that a read-only folder cannot lose the result
            print(json.dumps(result.record(), indent=1))
        else:
            print_scores(result.record())
        result.save(folder)
        (note if as_json else print)(printable(f"Saved in {folder}"))


def with_switches_on(argv: list[str]) -> list[str]:
    """Let `--heal` alone mean `--heal true`."""
    spelled = []
    for argument, following in zip(argv, [*argv[1:], ""], strict=False):
        is_bare = argument in _SWITCHES and following.lower() not in ("true", "false", "null")
        spelled.append(f"{argument}=true" if is_bare else argument)
    return spelled
