"""Answer lm-eval's requests as its own `hf` model does, but by text, so that it is right for any tokenizer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import torch

from fz.errors import FzError
from fz.eval.continuations import ContinuationScorer
from fz.eval.interface import in_batches
from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models.interface import Model
from fz.tokenizers.interface import TokenizerProtocol

_BATCH_REQUESTS, _BATCH_PROMPTS = 512, 8
_TOP_K = 50  # that of `transformers`, where a task samples and states none


def harness_model(model: Model, tokenizer: TokenizerProtocol, stage: str, decoding: Decoding) -> Any:
    """Return a model as lm-eval knows one. In a job, each process asks for all requests and answers its share."""
    from lm_eval.api.model import LM

    scorer = ContinuationScorer(model, tokenizer)
    usual = Decoding(heal=decoding.heal, constraint=decoding.constraint, seed=decoding.seed)

    def answer(requests: Sequence[Any], work: Callable[[Sequence[Any], int], Sequence[Any]], size: int) -> list[Any]:
        return in_batches(stage, [request.args for request in requests], "requests", size, work)

    def generate(batch: Sequence[tuple[str, dict[str, Any]]], first_index: int) -> list[str]:
        answers: list[str] = []
        for options, alike in groupby(batch, lambda request: request[1]):
            prompts = [prompt for prompt, _ in alike]
            answers += _generate(model, tokenizer, usual, prompts, options, first_index + len(answers))
        return answers

    class Adapter(LM):
        def loglikelihood(self, requests: Sequence[Any]) -> list[tuple[float, Any]]:
            scores = answer(requests, lambda pairs, _: scorer.score(pairs, greedy=True), _BATCH_REQUESTS)
            return [(score.log_probability, score.is_greedy) for score in scores]

        def loglikelihood_rolling(self, requests: Sequence[Any]) -> list[float]:
            return answer(requests, lambda batch, _: [_rolling(model, tokenizer, text) for (text,) in batch], 1)

        def generate_until(self, requests: Sequence[Any]) -> list[str]:
            return answer(requests, generate, min(decoding.batch_size, _BATCH_PROMPTS))

    return Adapter()


def _rolling(model: Model, tokenizer: TokenizerProtocol, text: str) -> float:
    """Return a text's log-probability in lm-eval's windows, of which the last is full. Its end is not scored."""
    ids, length, total = [tokenizer.start_id, *tokenizer.encode(text)], model.context_length, 0.0
    for first in range(1, len(ids), length):
        stop = min(first + length, len(ids))
        row = torch.tensor([ids[max(stop - length - 1, 0) : stop]], device=model.device)
        total += float(model.log_probabilities(row[:, :-1], row[:, 1:])[0, first - stop :].double().sum())
    return total


def _generate(
    model: Model, tokenizer: TokenizerProtocol, usual: Decoding, prompts: list[str], options: dict[str, Any], first: int
) -> list[str]:
    """A prompt is cut from the left. An answer that may not fit in the context goes on, half a context at a time."""
    from lm_eval.models.utils import normalize_gen_kwargs

    own = dict(normalize_gen_kwargs(options))
    stops, left = [stop for stop in own.pop("until") if stop], own.pop("max_gen_toks")
    sampling: dict[str, Any] = {
        name: own.pop(name, unset) for name, unset in (("temperature", 1), ("top_k", _TOP_K), ("top_p", 1))
    }
    if own.pop("do_sample"):
        usual = replace(usual, top_k=sampling.pop("top_k") or None, **sampling)
    if others := [name for name, value in own.items() if value not in (None, False, 1)]:
        raise FzError(f"This task generates with {others[0]}, which fz does not have. Take that out of the task.")
    answers, waiting = [""] * len(prompts), list(range(len(prompts)))
    step = left if left < model.context_length - 1 else model.context_length // 2
    while waiting and left > 0:
        generator = Generator(model, tokenizer, replace(usual, max_new_tokens=min(step, left)), stops=stops)
        room = model.context_length - step - (tokenizer.start_id != tokenizer.sep_id or generator.heals)
        texts = [_last_tokens(tokenizer, prompts[index] + answers[index], room) for index in waiting]
        found = dict(zip(waiting, generator.generate(texts, first), strict=True))
        for index, generation in found.items():
            answers[index] += generation.text
        waiting = [at for at in waiting if found[at].stop_reason != "sep" and not any(s in answers[at] for s in stops)]
        left, usual = left - step, replace(usual, seed=usual.seed + 1)
    for stop in stops:
        answers = [answer.partition(stop)[0] for answer in answers]
    return answers


def _last_tokens(tokenizer: TokenizerProtocol, text: str, count: int) -> str:
    while len(ids := tokenizer.encode(text)) > count:
        text = text[max(len(text) - tokenizer.count_chars(ids[-count:]), 1) :]
    return text
