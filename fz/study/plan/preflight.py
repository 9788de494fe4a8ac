"""Find the mistakes in a study that would otherwise show only when their run's turn comes, or never."""

from fz.codec import Codec
from fz.data.sources.listing import list_files
from fz.errors import FzError
from fz.study.plan.study import Study, StudyRun
from fz.train.description import describe_run


def check_trainable(study: Study) -> None:
    """Refuse what keeps a run that is still to be trained from being trained as the study says."""
    pending = {(run.contest.name, run.arm.name): run for run in study.runs if not run.finished}
    listed = set()
    for run in pending.values():
        data = run.describe().data
        try:
            if run.contest.init_from:
                _check_own_tokenizer(run)
            for source, _ in data.sources():
                if source.is_local() and source not in listed:
                    listed.add(source)
                    list_files(source)
        except FzError as error:
            origin = " with init_from" if run.contest.init_from else ""
            raise FzError(f"Cannot train {run.arm.name} on {run.contest.name}{origin}: {error}") from error


def _check_own_tokenizer(run: StudyRun) -> None:
    """Refuse an `init_from` whose tokenizer would replace that of the run's arm."""
    wanted = run.describe()
    given = describe_run(wanted.as_config()).data
    if run.arm.codec is None:
        return
    has_own_size = run.arm.vocab_size in (None, given.vocab_size)
    if given.tokenizer or Codec.parse(given.codec) != run.arm.codec or not has_own_size:
        raise FzError(
            f"The tokenizer would come from {run.contest.init_from}, so the arms would share it, and the study "
            "would compare a codec with itself. Take init_from out of the study and its base config."
        )
