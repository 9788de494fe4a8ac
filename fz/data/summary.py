"""Say what a run has read and how often it will read it, and warn of a corpus that looks wrong."""

from collections.abc import Iterator

import numpy as np

from fz.data.mixture import AnyCorpus, Mixture
from fz.data.staged.corpus import Corpus

_OPENING_CHARS = 160
_TINY_CHARS = 30  # of the mean document
_MOST_DUPLICATES = 0.5
# Four passes are nearly as good as fresh text, and sixteen add little more (Muennighoff et al., 2023).
_MOST_PASSES = 16
_SAMPLED_DOCUMENTS = _CHUNK_DOCUMENTS = 1 << 18


def describe_text(corpus: AnyCorpus) -> Iterator[str]:
    """Yield lines with each source's shape, its counts, the start of a document and any warning."""
    for name, part, share in _parts(corpus):
        weight = f", {share:.1%} of the mixture" if isinstance(corpus, Mixture) else ""
        yield (
            f"Read {name}{weight}: {part.num_documents:,} document{'s' * (part.num_documents != 1)}, "
            f"{part.train.num_chars:,} characters to train on and {part.validation.num_chars:,} held out"
        )
        if part.shapes:
            yield f"  Taken as: {describe_shapes(part)}"
        opening = part.train.read_part(next(part.train.order()), 0, _OPENING_CHARS + 1)
        yield f"  One begins: {opening[:_OPENING_CHARS]!r}{'...' * (len(opening) > _OPENING_CHARS)}"
        yield from warnings_about(part)


def describe_shapes(corpus: Corpus) -> str:
    """Return the ways in which a corpus's files were read, the commonest first."""
    if len(corpus.shapes) == 1:
        return next(iter(corpus.shapes))
    counts = sorted(corpus.shapes.items(), key=lambda pair: -pair[1])
    listed = "; ".join(f"{shape} ({count:,} file{'s' * (count != 1)})" for shape, count in counts[:5])
    return listed + "; ..." * (len(counts) > 5)


def warnings_about(corpus: Corpus) -> Iterator[str]:
    """Yield a line for each sign that the source was not read as the user meant."""
    if (mean := corpus.whole.num_chars / corpus.num_documents) < _TINY_CHARS:
        yield (
            f"Warning: the documents of {corpus.name} are tiny, {mean:.0f} characters on average. "
            "Check that column and separator pick out the text."
        )
    if (share := _duplicate_share(corpus.whole.parts)) > _MOST_DUPLICATES:
        yield (
            f"Warning: {corpus.name} is mostly duplicates: {share:.0%} of its documents repeat another. "
            "Check the column, or remove the copies."
        )


def describe_passes(corpus: AnyCorpus, *, chars_per_step: float, num_steps: float) -> Iterator[str]:
    """Yield lines that say how often a run will read each source. `num_steps` is infinite if it is not known."""
    for name, part, share in _parts(corpus):
        steps_per_pass = part.train.num_chars / (share * chars_per_step)
        if num_steps == float("inf"):
            yield f"One pass over {name} takes about {_rounded(steps_per_pass)} steps."
            continue
        passes = num_steps / steps_per_pass
        yield f"This run makes about {_rounded(passes)} passes over {name}."
        if passes > _MOST_PASSES:
            lower = "its weight or the budget" if isinstance(corpus, Mixture) else "the budget"
            yield (
                f"Warning: that is far more passes than is useful, so the model will learn {name} by heart. "
                f"Add text, or lower {lower}."
            )


def chars_in_a_pass(corpus: AnyCorpus) -> float:
    """Return how much training reads the text once: of a mixture, its most repeated source."""
    return min(part.train.num_chars / share for _, part, share in _parts(corpus))


def _parts(corpus: AnyCorpus) -> list[tuple[str, Corpus, float]]:
    if isinstance(corpus, Mixture):
        return list(zip(corpus.names, corpus.corpora, corpus.shares, strict=True))
    return [(corpus.name, corpus, 1.0)]


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else np.format_float_positional(number, 2, fractional=False, trim="-")


def _duplicate_share(documents: np.ndarray) -> float:
    """Count the distinct documents by a sample of their hashes, so that the memory is bounded."""
    every = len(documents) // _SAMPLED_DOCUMENTS + 1
    distinct = np.zeros(0, np.uint64)
    for start in range(0, len(documents), _CHUNK_DOCUMENTS):
        keys = documents["key"][start : start + _CHUNK_DOCUMENTS]
        distinct = np.union1d(distinct, keys[keys % every == 0])
    return 1 - len(distinct) * every / len(documents)
