"""What decides the batches of a run, and how they are shared out."""

from dataclasses import dataclass
from typing import Any, Literal

from fz.codec.codec import Codec
from fz.data.sources.source import PYTHON_STDLIB, Source, SourceEntry, WeightedSource, weighted_sources
from fz.errors import FzError, require_at_least
from fz.tokenizers.loading import unused_beside
from fz.tokenizers.vocabulary import check_vocab_size


@dataclass(frozen=True, kw_only=True)
class TokenizerSettings(Source):
    """A source, and the tokenizer to learn from it.

    Args:
        codec: A preset (baseline, paper, fused, compact, hybrid, phrases, dense, compound, bytes, unigram), or flags
            such as '{repeat: false}' or '{preset: dense, phrases: 0.2}'.
        vocab_size: Entries in the vocabulary, special and byte tokens included.
        normalize: Put text in Unicode NFC before encoding it.
        max_tokenizer_chars: Learn the tokenizer from at most this many training characters.
    """

    codec: str | dict[str, Any] = "paper"
    vocab_size: int = 16_000
    normalize: bool = True
    max_tokenizer_chars: int = 200_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vocab_size(Codec.parse(self.codec), self.vocab_size)
        require_at_least(1, self, "max_tokenizer_chars")


@dataclass(frozen=True, kw_only=True)
class DataSettings(TokenizerSettings):
    """The corpus, its tokenizer and the shape of a step.

    Args:
        source: A file, a folder, a glob, a hub dataset (owner/name), or one of python-stdlib, fineweb-edu,
            github-code-python, wikitext and python-codes. Or a mixture, whose weights are shares of the characters,
            such as '[{source: a.txt, weight: 1}, {source: b.csv, column: body, weight: 3}]'.
        tokenizer: A saved fz tokenizer, a Hugging Face one by name or folder, a tokenizer.json or a SentencePiece
            .model, in place of learning one.
        extend: Add this many entries to the Hugging Face tokenizer of init_from or data.tokenizer, by going on with
            its BPE on the training text.
        context_length: Tokens in a window.
        global_batch_size: Windows in an optimizer step, over all devices.
        micro_batch_size: Windows in one forward pass. It changes memory use and speed only. Chosen if unset;
            largest takes as many as fit.
        num_workers: Loader processes for each device. With 0 the training process encodes the text itself. As
            many processes stage the corpus.
        max_validation_chars: Score at most this many validation characters, spread over the whole split.
        tuning: Hold out a part of the training split and score that, so that the validation split stays unread.
    """

    source: str | list[SourceEntry] = PYTHON_STDLIB  # type: ignore[assignment]  # so read it through `sources`
    tokenizer: str | None = None
    extend: int | None = None
    context_length: int = 512
    global_batch_size: int = 32
    micro_batch_size: int | Literal["largest"] | None = None
    num_workers: int = 0
    max_validation_chars: int | None = 5_000_000
    tuning: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(2, self, "context_length")
        require_at_least(1, self, "global_batch_size", "max_validation_chars")
        if self.micro_batch_size != "largest":
            require_at_least(1, self, "micro_batch_size")
        require_at_least(0, self, "num_workers", "extend")
        if self.extend and not self.tokenizer:
            raise FzError("data.extend adds to the tokenizer of init_from or data.tokenizer. Give one of them.")

    def _check_source(self) -> None:
        self.sources()

    def sources(self) -> list[WeightedSource]:
        """Return the one source, or each of a mixture."""
        return weighted_sources(vars(self))

    def unused(self) -> tuple[str, ...]:
        """Return the names of the settings that have no effect beside `tokenizer`."""
        return unused_beside(self.tokenizer, self.extend) if self.tokenizer else ()

    def streams_per_process(self, num_processes: int) -> int:
        """Return each process's share of the global batch, and refuse a layout that does not divide it."""
        batch = self.global_batch_size
        if batch % num_processes:
            below = batch - batch % num_processes
            sizes = " or ".join(str(size) for size in (below, below + num_processes) if size)
            raise FzError(
                f"global_batch_size {batch} cannot be shared evenly among {num_processes} devices. "
                f"Use {_nearest_divisors(batch, num_processes)} devices, or a global_batch_size of {sizes}."
            )
        streams = batch // num_processes
        if isinstance(self.micro_batch_size, int) and streams % self.micro_batch_size:
            raise FzError(
                f"micro_batch_size {self.micro_batch_size} on {num_processes} device(s) does not divide "
                f"global_batch_size {batch}. Use a micro_batch_size of "
                f"{_nearest_divisors(streams, self.micro_batch_size)}."
            )
        return streams


def _nearest_divisors(number: int, near: int) -> str:
    divisors = [divisor for divisor in range(1, number + 1) if number % divisor == 0]
    nearest = [d for d in divisors if d < near][-1:] + [d for d in divisors if d > near][:1]
    return " or ".join(map(str, nearest))
