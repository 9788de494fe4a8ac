"""`fz compare`: train codecs side by side and report which is better."""

from fz.cli.parser import Parser
from fz.runtime.terminal import print_table, printable
from fz.study.plan import BUDGETS, FRACTIONAL


def compare(argv: list[str]) -> int:
    """Train every codec on every source with every seed, and report how each differs from the control."""
    options = _parser().parse_args(argv).as_dict()
    from fz.study import compare as comparing

    result = comparing.compare(**options)
    if options["dry_run"]:
        print_table(["run", "index", "state"], [[run.name, str(run.task), run.state] for run in result.runs])
    if result.report:
        print(printable(f"{result.summary}\nReport: {result.report}".lstrip()))
    return result.stop_status or int(bool(result.failures))


def _parser() -> Parser:
    parser = Parser("compare", compare.__doc__)
    add = parser.add_argument
    add("--config", help="A study file, or one of best, adapt, claims, ablation, paper and smoke.")
    add(
        "--run_dir",
        help="Where the runs and the report go; runs/STUDY unless given. Alone, it goes on with the study there.",
    )
    add("--dry_run", action="store_true", help="List the runs with their index and state, and estimate their time.")
    add("--hours", type=float, help="Choose the model, the budget and what to tune so that all takes about this long.")
    add("--devices", type=int, help="Train this many runs at once: one on each GPU, or share of the cores.")
    add("--index", type=int, help="Train only this run, counted from 0, as a task of a job array.")
    add("--report_only", action="store_true", help="Write the report from the runs that exist.")
    add("--rescore", action="store_true", help="Score the finished runs again, without training, and report.")
    add("--sources", nargs="+", action="extend", help="Sources in place of the file's, separated by spaces or commas.")
    add("--codecs", nargs="+", action="extend", help="Presets, or codecs that the file names, in place of the file's.")
    add("--seeds", nargs="+", action="extend", help="Seeds in place of the file's.")
    add(
        "--tasks",
        nargs="+",
        action="extend",
        help="Tasks in place of the file's. With --rescore, for a finished study too.",
    )
    add("--num_fewshot", type=int, help="Put this many solved items before each item of a task.")
    add("--limit", type=int, help="Score only the first so many items of each task.")
    add("--init_from", help="A pretrained model that every run starts from, as the study adapt needs.")
    add("--control", help="The arm that the others are set against, in place of the file's.")
    for unit, (_, words) in BUDGETS.items():
        kind = float if unit in FRACTIONAL else int
        add(f"--budget.{unit}", type=kind, help=f"Give each run this many {words} instead.")
    add("--set", nargs="+", metavar="NAME=VALUE", action="extend", help="Settings of fz fit for every run.")
    return parser
