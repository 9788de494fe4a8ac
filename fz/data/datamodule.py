"""The LightningDataModule: staged text in, packed windows out, resumable on any number of devices."""

import time
from functools import partial
from os import PathLike, fspath
from typing import Any, Self

import numpy as np
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler

from fz.data.evaluation_spans import SpanText, document_batches
from fz.data.loader import StepLoader
from fz.data.mixture import AnyCorpus, Mixture, corpora_of, fingerprints_in
from fz.data.overlap import unseen_text
from fz.data.settings import DataSettings
from fz.data.sources.source import Source, checked_entries
from fz.data.staged.corpus import Corpus
from fz.data.staged.staging import stage
from fz.data.staged.tuning_split import for_tuning
from fz.data.tokenizer_cache import extend_tokenizer, given_tokenizer, learn_tokenizer
from fz.data.training_windows import DataStream, Ring, lanes_per_stream
from fz.errors import FzError
from fz.migrate import POSITION_VERSION, current_position
from fz.runtime import ranks
from fz.tokenizers.interface import TokenizerProtocol
from fz.tokenizers.loading import LEARNING_SETTINGS

_HEAD_START_SECONDS = 0.5


class TextDataModule(LightningDataModule):
    """Stages raw text, and applies the codec and BPE on the fly.

    A training batch is this process's whole share of one optimizer step: `inputs` and `targets` (already
    shifted), each [windows, context_length], and `num_chars`. A validation batch is a list of the
    held-out spans that the training text does not have, which are strings.

    Args:
        seed: Decides the order of the text.
        tokenizer: Use this one instead of learning one: a `Tokenizer`, or what `data.tokenizer` takes.
    """

    def __init__(
        self, *, seed: int = 1, tokenizer: TokenizerProtocol | str | PathLike[str] | None = None, **settings: Any
    ) -> None:
        super().__init__()
        if isinstance(tokenizer, str | PathLike):
            settings["tokenizer"], tokenizer = fspath(tokenizer), None
        settings = {name: fspath(value) if isinstance(value, PathLike) else value for name, value in settings.items()}
        if isinstance(settings.get("source"), list | tuple):
            settings["source"] = checked_entries(settings["source"])
        self.settings = DataSettings(**settings)
        unused = (*LEARNING_SETTINGS, "extend") if tokenizer else self.settings.unused()
        if stated := [name for name in unused if name in settings]:
            raise FzError(f"{stated[0]} has no effect beside a given tokenizer. Leave one of them out.")
        self.seed = seed
        self.prepare_data_per_node = False
        self._tokenizer = tokenizer
        self._corpus: AnyCorpus | None = None
        self._read: np.ndarray | None = None
        self._begins_afresh = False
        self._loader: StepLoader | None = None

    @classmethod
    def of(cls, settings: DataSettings, seed: int = 1) -> Self:
        """Return the module of a run's `data` section, which has every setting, used or not."""
        return cls(seed=seed, **{name: own for name, own in vars(settings).items() if name not in settings.unused()})

    @property
    def corpus(self) -> AnyCorpus:
        """The staged text. The first use stages it, unless the cache has it."""
        if self._corpus is None:
            self._corpus = self._joined([stage(source, workers=self._workers) for source, _ in self.settings.sources()])
        return self._corpus

    @property
    def tokenizer(self) -> TokenizerProtocol:
        """The tokenizer. The first use learns it, unless it was given or the cache has it."""
        if self._tokenizer is None:
            name, known = self.settings.tokenizer, (self.corpus, self.settings)
            self._tokenizer = given_tokenizer(name, *known, ranks.note_once) if name else learn_tokenizer(*known)
            if self.settings.extend:
                self._tokenizer = extend_tokenizer(self._tokenizer, *known, self.settings.extend)
        return self._tokenizer

    @tokenizer.setter
    def tokenizer(self, tokenizer: TokenizerProtocol) -> None:
        self._tokenizer = tokenizer

    def stage_together(self) -> None:
        """Stage the corpus, with each process taking a share. All call this, or all raise."""
        if ranks.rank():  # so that the first, whose log people read, leads wherever it shares the cache
            time.sleep(_HEAD_START_SECONDS)
        problem = None
        try:
            _ = self.corpus
        except FzError as error:
            if ranks.world_size() == 1:
                raise
            problem = str(error)
        for rank, found in enumerate(ranks.gather(problem)):
            if found:
                raise FzError(problem or f"Rank {rank} cannot stage the text. {found}")

    def prepare_data(self) -> None:
        """Stage the corpus, find the held-out text that can be scored, and learn the tokenizer."""
        _ = unseen_text(self.corpus, self.settings.max_validation_chars), self.tokenizer

    def setup(self, stage: str = "fit") -> None:
        """Give each process the first one's tokenizer, and check that all read the same text."""
        self._tokenizer = ranks.on_first_rank(lambda: self.tokenizer)
        if len(set(ranks.gather(self.corpus.fingerprint))) > 1:
            raise FzError(
                f"The nodes of this job see different text in {self._label()}. "
                "Put the source and cache_dir on a file system that they share."
            )

    def train_dataloader(self) -> StepLoader:
        """Return the endless training batches."""
        corpus, settings = self.corpus, self.settings
        rings = [Ring(part.train, self.tokenizer, self.seed) for part in corpora_of(corpus)]
        shares = corpus.shares if isinstance(corpus, Mixture) else [1.0]
        shape: dict[str, Any] = {"length": settings.context_length, "num_streams": settings.global_batch_size}
        self._loader = StepLoader(
            partial(DataStream, rings, shares, seed=self.seed, **shape),
            lambda: {stream: self._positions[stream].copy() for stream in self._own_streams()},
            num_workers=self.settings.num_workers,
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
        )
        return self._loader

    def val_dataloader(self) -> DataLoader[list[str]]:
        """Return this process's validation documents. Empty lists even out the number of batches."""
        spans = unseen_text(self.corpus, self.settings.max_validation_chars).spans()
        batches: Any = list(document_batches(map(SpanText.of, spans)))
        batches += [[]] * (-len(batches) % ranks.world_size())
        sampler: Any = DistributedSampler(batches, ranks.world_size(), ranks.rank(), shuffle=False)
        return DataLoader(batches, batch_size=None, sampler=sampler)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Move the lanes on. Lightning calls this for the batch that it trains on, never for a prefetched one."""
        if isinstance(batch, dict):
            lanes, num_chars = batch["moves"].T
            self._positions[self._own_streams(), lanes] += num_chars
        return batch

    def state_dict(self) -> dict[str, Any]:
        """Return the position of all streams. Every process must call this."""
        read = [row for share in ranks.gather(self._positions[self._own_streams()].tolist()) for row in share]
        text = {"corpus": self.corpus.fingerprint, "settings": self._behind_the_positions()}
        return {"format_version": POSITION_VERSION, **text, "read": read}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved position. One that does not tell what was read begins the order afresh."""
        state = current_position(state_dict)
        for name, value in self._behind_the_positions().items():
            if (stored := state["settings"].get(name, value)) != value:
                raise FzError(f"This checkpoint needs the data's {name} to be {str(stored).lower()}.")
        is_same_text = state["corpus"] == self.corpus.fingerprint
        if state["read"] is not None:
            self.check_text(state["corpus"])
        if state["read"] is None and not self._begins_afresh:
            ranks.note_once(
                "An earlier fz began this run. It goes on from its weights and step under today's rules: the text "
                "comes in today's order, from its start, and validation leaves out what the training text has."
                + " The source now gives other text, so some that is held out may have been trained on."
                * (not is_same_text)
            )
        self._read = None if state["read"] is None else np.array(state["read"])
        self._begins_afresh = self._read is None

    def check_text(self, fingerprint: str) -> None:
        """Refuse a corpus that is not the one that a run began on."""
        if fingerprint != self.corpus.fingerprint:
            sources = [source for source, _ in self.settings.sources()]
            pairs = zip(sources, corpora_of(self.corpus), fingerprints_in(fingerprint), strict=False)
            raise other_text([source for source, corpus, then in pairs if corpus.fingerprint != then] or sources)

    def teardown(self, stage: str = "fit") -> None:
        """End the loader's workers."""
        if self._loader:
            self._loader.close()

    def on_exception(self, exception: BaseException) -> None:
        """End the loader's workers."""
        self.teardown()

    @property
    def _positions(self) -> np.ndarray:
        """The characters that each lane of each stream has passed."""
        if self._read is None:
            shape = self.settings.context_length, self.settings.global_batch_size
            num_lanes = sum(lanes_per_stream(part.train, *shape) for part in corpora_of(self.corpus))
            self._read = np.zeros((self.settings.global_batch_size, num_lanes), np.int64)
        return self._read

    def _behind_the_positions(self) -> dict[str, Any]:
        """Return the settings under which a position would stand for other text."""
        names = ("global_batch_size", "tuning", "context_length")
        return {"seed": self.seed} | {name: getattr(self.settings, name) for name in names}

    def _own_streams(self) -> range:
        share = self.settings.streams_per_process(ranks.world_size())
        return range(ranks.rank() * share, (ranks.rank() + 1) * share)

    def _label(self) -> str:
        return ", ".join(source.source for source, _ in self.settings.sources())

    @property
    def _workers(self) -> int:
        return max(self.settings.num_workers, 1)

    def _joined(self, staged: list[Corpus]) -> AnyCorpus:
        """Return what to train on, given the corpus of each source."""
        sources, shares = zip(*self.settings.sources(), strict=True)
        corpora = list(map(_with_both_splits, staged, sources))
        if self.settings.tuning:
            corpora = list(map(_with_both_splits, map(for_tuning, corpora, sources), sources))
        corpus = corpora[0] if isinstance(self.settings.source, str) else Mixture(corpora, shares)
        self._check_size(corpus)
        return corpus

    def _check_size(self, corpus: AnyCorpus) -> None:
        needed = self.settings.global_batch_size * self.settings.context_length
        if corpus.train.num_chars < needed:
            raise FzError(
                f"The corpus {self._label()} is too small to train on: it has "
                f"{corpus.train.num_chars:,} training characters, and one step takes {needed:,} tokens. "
                "Add text, or lower data.global_batch_size or data.context_length."
            )


def other_text(sources: list[Source]) -> FzError:
    """Return the error for a source that has changed since a run began on it."""
    return FzError(
        f"The text of {', '.join(source.source for source in sources)} is not the text that this run was trained on. "
        "Restore the source, or start a new run with another --run_dir."
    )


def _with_both_splits(corpus: Corpus, source: Source) -> Corpus:
    if corpus.is_test:
        raise FzError(f"{source.source} has only a test split, which is never trained on. Give a source with another.")
    if not corpus.validation.num_chars or not corpus.train.num_chars:
        raise FzError(
            f"The corpus {source.source} is too small to train on: it cannot be split into "
            f"training and validation text. Add more distinct {'groups' if source.group else 'documents'}."
        )
    return corpus
