"""Turn a study's verdicts into advice: which arm to use on each source, why, and what it costs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fz.codec.codec import is_plain_bpe, needs_own_code
from fz.errors import FzError
from fz.export.vllm_plugin import fits_vllm
from fz.study.findings import Findings
from fz.study.plan import LEARNING_RATE, VOCAB_SIZE, Condition, StudyRun
from fz.study.records import read_record
from fz.study.scaling import compute_of
from fz.study.verdicts import BETTER, EQUIVALENT, LEVEL, NO_VERDICT, Comparison, Side
from fz.tokenizers.bpe import Tokenizer
from fz.train.settings import RunSettings

_DEARER = 0.97  # an arm that spends more than this share of the control's FLOPs saves nothing that counts


@dataclass(frozen=True)
class Decision:
    """The arm to use on one source, by its `comparisons` with the control. Without a verdict none is `chosen`.

    If no arm is better, `cheaper` are those that are not shown to be worse and spend less, the cheapest first.
    """

    comparisons: list[Comparison]
    chosen: Side | None = None
    cheaper: Sequence[Comparison] = ()

    @property
    def condition(self) -> Condition:
        """The source, at the scale that decides."""
        return self.comparisons[0].condition

    @property
    def control(self) -> Side:
        """The runs that each arm was set against."""
        return self.comparisons[0].control


def decide(findings: Findings) -> list[Decision]:
    """Return a decision for each source, at the scale with the most compute among those that have a verdict."""
    decisions: dict[str, list[Decision]] = {}
    for condition in findings.study.conditions:
        own = [c for c in findings.primary if c.condition is condition and c.control.name == findings.study.control]
        if own:
            decisions.setdefault(condition.source, []).append(_decide(own))
    return [max(own, key=_compute) for own in decisions.values()]


def _compute(decision: Decision) -> float:
    judged = [own for own in decision.comparisons if own.verdict != NO_VERDICT]
    return compute_of(judged[0]) if judged else -1.0


def _decide(comparisons: list[Comparison]) -> Decision:
    if all(own.verdict == NO_VERDICT for own in comparisons):
        return Decision(comparisons)
    if better := [own for own in comparisons if own.verdict == BETTER]:
        return Decision(comparisons, min(better, key=_loss).arm)
    level = sorted((own for own in comparisons if own.verdict in (LEVEL, EQUIVALENT)), key=cost_share)
    cheaper = [own for own in level if cost_share(own) <= _DEARER]
    # A saving is no reason to take an arm whose score looks worse, even if that is not shown.
    chosen = next((own.arm for own in cheaper if _loss(own) <= own.margin), comparisons[0].control)
    return Decision(comparisons, chosen, cheaper)


def _loss(comparison: Comparison) -> float:
    return (comparison.difference or 0.0) * (1 if comparison.measure.better == "lower" else -1)


def cost_share(comparison: Comparison) -> float:
    """Return the FLOPs that an arm spends on a character in training, as a share of the control's."""
    own, other = (
        (side.mean("flops") or 1) / (side.mean("chars_seen") or 1) for side in (comparison.arm, comparison.control)
    )
    return own / other


def settings_of(side: Side) -> RunSettings:
    """Return the settings of an arm's first seed, with the size and the rate that its trials chose."""
    run = side.results[0].run
    recorded = read_record(run.beside(".json")).settings
    size = recorded[VOCAB_SIZE] if run.sizes else None
    return replace(run, learning_rate=recorded[LEARNING_RATE], vocab_size=size).describe()


def where_served(run: StudyRun) -> str:
    """Say which programs run the export of a run's model."""
    arm, with_plugin = run.arm, "in transformers with trust_remote_code, and in vLLM with fz's plugin"
    if arm.codec is None:
        return "wherever a model with that tokenizer does"
    if arm.codec.prefixes:
        try:
            num_ids = Tokenizer.load(run.folder).num_ids
        except FzError:  # a report is still due
            return f"{with_plugin} unless word endings give it too many ids; not in llama.cpp"
        if not fits_vllm(num_ids):
            return (
                "in transformers with trust_remote_code; not in llama.cpp, and not in vLLM, for which it has too many "
                "ids. To have fewer, compare the arm {name: no-endings, codec: compound, endings: 0}"
            )
    if needs_own_code(arm.codec):
        return f"{with_plugin}; not in llama.cpp"
    if arm.codec.split_case or arm.codec.algorithm == "unigram":
        return "in stock transformers and vLLM; not in llama.cpp"
    is_exact = is_plain_bpe(arm.codec) or arm.codec.algorithm == "bytes"
    return "in stock transformers and vLLM, and in llama.cpp" + " if fz export finds its ids exact" * (not is_exact)
