"""Continue prompts from the held-out text, the same for every tokenizer, and measure them (Table 4 of the paper)."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from fz.codec.split import llama_split
from fz.codec.unicode import normalized
from fz.eval.interface import HeldOutText, Task, in_batches
from fz.eval.metrics import METRICS, parses
from fz.eval.results import PER_TOKEN, Evaluation
from fz.eval.settings import EvaluationSettings
from fz.generate.generator import Generator
from fz.models.interface import Model
from fz.runtime import ranks
from fz.runtime.run_files import GENERATIONS
from fz.runtime.storage import digest
from fz.tokenizers.interface import TokenizerProtocol

# Figures of generations that are blind to the length of tokens, if a limit in characters ended the generations.
_MOST_TOKEN_LIMITED_PCT = 1.0
_PROSE_CHARS = 50
_SEARCHED_CHARS = 20_000_000
_DEF_LINE = re.compile(r"^[ \t]*(def [^\n]{1,200}:)[ \t\r]*$", re.MULTILINE)
_BLANK_LINE = re.compile(r"\n[ \t\r]*\n")


class GenerationTask(Task):
    """Its items are prompts, whose continuations `generations.jsonl` keeps. If it `is_timed`, it gives their speed."""

    name = "generation"
    figures = tuple(figure for metric in METRICS for figure in metric.figures)

    def __init__(self, *, is_timed: bool = False) -> None:
        self._is_timed = is_timed

    def evaluate(
        self, model: Model, tokenizer: TokenizerProtocol, text: HeldOutText, settings: EvaluationSettings
    ) -> Evaluation:
        python = text.corpus.is_python if settings.python is None else settings.python
        prompts = choose_prompts(text.documents(), settings.prompts, python=python) if settings.prompts else []
        if len(prompts) < settings.prompts:
            kind = "`def` lines" if python else "prompts"
            ranks.note_once(f"The text has only {len(prompts)} distinct {kind} of the {settings.prompts} asked for.")
        generator = Generator(model, tokenizer, settings)
        applied = asdict(settings) | {"constraint": generator.constraint, "heal": generator.heals}
        facts: dict[str, Any] = {"constraint": generator.constraint, "num_prompts": len(prompts), "python": python}
        result = Evaluation(facts=facts | {"settings": applied, "length_independent": []}, files={GENERATIONS: ""})
        if not prompts:
            return result
        stage = f"Generating ({generator.constraint})"
        generations = in_batches(stage, prompts, "prompts", settings.batch_size, generator.generate)
        if self._is_timed and generator.seconds:
            num_chars = sum(len(generation.text) for generation in generations)
            result.facts["generated_chars_per_second"] = num_chars / generator.seconds
        for metric_class in METRICS:
            has_its_limit = settings.max_new_chars or not metric_class.needs_limit_in_chars
            if has_its_limit and (python or not metric_class.needs_python):
                metric = metric_class(sync_on_compute=False)
                metric.update(generations)
                result |= metric.evaluation()
        reasons = Counter(generation.stop_reason for generation in generations)
        if reasons["context"]:
            ranks.note_once(f"{reasons['context']} generation(s) stopped at the end of the model's context.")
        result.figures.setdefault("repetition_matched_count", 0)
        facts = {"stop_reasons": dict(reasons), "prompts_digest": digest(prompts)[:16]}
        if settings.max_new_chars:
            facts["length_independent"] = _length_independent(result.figures)
        lines = [json.dumps(asdict(generation)) + "\n" for generation in generations]
        return result | Evaluation(facts=facts, files={GENERATIONS: "".join(lines)})


def _length_independent(figures: dict[str, float]) -> list[str]:
    """Return the figures that compare across tokenizers: none, if tokens ran out before the characters did."""
    if (share := figures["token_limited_pct"]) > _MOST_TOKEN_LIMITED_PCT:
        ranks.note_once(
            f"{share:.1f}% of the generations ran out of tokens before max_new_chars, so their figures depend on "
            "the length of tokens. Lower max_new_chars, or raise max_new_tokens if the context has room."
        )
        return []
    return [own.key for own in GenerationTask.figures if own.key in figures and own.untested != PER_TOKEN]


def choose_prompts(documents: Iterable[str], count: int, *, python: bool) -> list[str]:
    """Return up to `count` distinct prompts in a fixed shuffled order, so that fewer are the start of more."""
    found: set[str] = set()
    num_chars = 0
    for document in documents:
        found.update((_code_prompts if python else _prose_prompts)(normalized(document, nfc=True)))
        if (num_chars := num_chars + len(document)) >= _SEARCHED_CHARS:
            break
    return sorted(found, key=digest)[:count]


def _code_prompts(document: str) -> Iterator[str]:
    # The split makes one piece of "):\n", so a prompt that stopped at the colon would end inside a token.
    return (f"{line}\n" for line in _DEF_LINE.findall(document) if parses(f"{line}\n pass"))


def _prose_prompts(document: str) -> Iterator[str]:
    document = document.strip()
    paragraphs = _BLANK_LINE.split(document) if _BLANK_LINE.search(document) else document.split("\n")
    for paragraph in [document, *(text for text in map(str.strip, paragraphs) if len(text) > _PROSE_CHARS)]:
        head = paragraph[:_PROSE_CHARS]
        # Where a script has no spaces, the last piece is the one that the cut may have broken.
        cut = head.rpartition(" ")[0] or "".join(llama_split(head)[:-1]) or head
        if prompt := cut.rstrip():
            yield prompt
