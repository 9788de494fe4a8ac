"""Gather a study's results and say in plain words what they show."""

from dataclasses import dataclass

from fz.study.plan.study import Study
from fz.study.running.records import check_unchanged, runs_left_out
from fz.study.verdicts.comparison import BASELINE, LEVEL, NO_VERDICT, Comparison, Scores, compare_codecs
from fz.study.verdicts.measures import PRIMARY
from fz.study.verdicts.results import Result, read_result, scoring_mismatch


@dataclass(frozen=True)
class Findings:
    """All that a report shows. `warnings` must be read before the verdict is trusted."""

    study: Study
    results: list[Result]
    scores: Scores
    comparisons: list[Comparison]
    warnings: list[str]

    @property
    def primary(self) -> list[Comparison]:
        """The comparisons in bits per byte, which are the study's verdict."""
        return [comparison for comparison in self.comparisons if comparison.measure is PRIMARY]

    @property
    def missing(self) -> list[Result]:
        """The runs that give no score."""
        return [result for result in self.results if result.state != "finished"]

    def finished(self, source: str) -> list[Result]:
        """Return the finished runs of one source."""
        return [r for r in self.results if r.run.source.name == source and r.state == "finished"]


def gather(study: Study) -> Findings:
    """Read the runs of `study` that exist and compare their codecs."""
    check_unchanged(study)
    results = [read_result(run) for run in study.runs]
    finished = [result for result in results if result.state == "finished"]
    scores, incomparable, warnings = {}, [], []
    for source in study.sources:
        own = [result for result in finished if result.run.source is source]
        scores[source.name] = {
            codec: [result.values for result in own if result.run.codec_name == codec] for codec in study.codecs
        }
        if mismatch := scoring_mismatch(own):
            incomparable.append(source.name)
            warnings.append(
                f"The runs on {source.name} are NOT COMPARABLE and get no verdict: {mismatch}. "
                "If the source changed between runs, run the study again in a new folder."
            )
    if len(finished) < len(results):
        warnings.append(f"Only {len(finished)} of {len(results)} runs have a score, so the verdict is provisional.")
    if left_out := runs_left_out(study):
        warnings.append(f"The folder holds other finished runs, which this report leaves out: {', '.join(left_out)}.")
    if list(study.codecs) == [BASELINE]:
        warnings.append(f"The study has no codec to compare with {BASELINE}, so there is no verdict.")
    return Findings(study, results, scores, compare_codecs(scores, incomparable), warnings)


def headline(comparison: Comparison) -> str:
    """Return the verdict on one codec as a sentence."""
    source, codec = comparison.source, comparison.codec
    if comparison.verdict == NO_VERDICT:
        return f"On {source}, {codec} gets no verdict: {comparison.obstacle}."
    if comparison.verdict == LEVEL:
        return f"On {source}, {codec} is not distinguishable from {BASELINE} with these seeds."
    return f"On {source}, {codec} is {comparison.verdict} than {BASELINE}."


def evidence(comparison: Comparison) -> str:
    """Return the numbers behind a verdict in bits per byte, or nothing where there are none."""
    sample, baseline, test = comparison.sample, comparison.baseline, comparison.test
    if not sample or not baseline:
        return ""
    difference = sample.mean - baseline.mean
    share = f" ({difference / baseline.mean:+.2%})" if baseline.mean else ""
    text = f"{sample.mean:.4f} against {baseline.mean:.4f} bits per byte: {difference:+.4f}{share}"
    if not test or comparison.corrected_p is None:
        return f"{text}."
    p = format_p(comparison.corrected_p)
    text += (
        f", 95% interval {test.low:+.4f} to {test.high:+.4f}, "
        f"corrected p {p if p.startswith('<') else f'= {p}'}, {sample.count} seeds against {baseline.count}."
    )
    if comparison.lost_to_correction:
        text += (
            " The interval excludes zero, but it makes no allowance for the study's other comparisons."
            " The corrected p does, and it decides."
        )
    return text


def format_p(p: float) -> str:
    """Return a p-value to three decimals."""
    return "< 0.001" if p < 0.001 else f"{p:.3f}"
