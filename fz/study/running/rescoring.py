"""Score the finished runs of a study again, by today's rules and the study's present evaluation settings."""

from dataclasses import asdict, replace

from fz.errors import FzError
from fz.run_files import RunFiles
from fz.study.plan.study import LEARNING_RATE, Study
from fz.study.running.claiming import claim
from fz.study.running.records import check_unchanged, read_record, write_record
from fz.terminal import note


def rescore(study: Study) -> None:
    """Replace the evaluation of each finished run. The trials stay, since the rates that they chose do."""
    from fz.assess.evaluating import score_again  # loads transformers, which a report can spare

    check_unchanged(study, evaluation_may_change=True)
    finished = [run for run in study.runs if run.finished]
    records = {run.name: read_record(run.beside(".json")) for run in finished}
    for run in finished:  # before any is replaced, so that a refusal leaves the runs alike
        if not RunFiles(run.folder).last.is_file():
            raise FzError(
                f"{run.folder} has no checkpoint to score. Restore it, or use --report_only without --rescore."
            )
        if records[run.name].shares_tokenizer:
            raise FzError(f"The arms of {run.contest.name} share the tokenizer of init_from. Run a study without it.")
    for done, run in enumerate(finished):
        note(f"Scoring {run.name} again ({done} of {len(finished)} done)")
        with claim(run, wait=True):
            score_again(run.folder, source=run.contest.location, **asdict(run.describe().evaluation))
            write_record(replace(run, learning_rate=records[run.name].settings[LEARNING_RATE]))
