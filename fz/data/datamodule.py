"""The LightningDataModule: staged text in, packed windows out, resumable on any number of devices."""

import time
from collections.abc import Iterable, Mapping
from functools import partial
from os import PathLike, fspath
from typing import Any, Literal

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler

from fz.data.loader import StepLoader
from fz.data.mixture import AnyCorpus, Mixture, corpora_of, fingerprints_in
from fz.data.settings import DataSettings
from fz.data.sources.source import Source, checked_entries
from fz.data.spans import SpanText, document_batches, scored_spans
from fz.data.staged.corpus import Corpus
from fz.data.staged.staging import stage, stage_as_before
from fz.data.staged.tuning_split import for_tuning
from fz.data.streams import BlockOrder, Blocks, Cursor, DataStream, MixedOrder, Order, RandomWindows, SegmentOrder
from fz.data.tokenizer_cache import given_tokenizer, learn_tokenizer
from fz.errors import FzError
from fz.runtime import ranks
from fz.runtime.storage import check_version
from fz.tokenizers.interface import TokenizerProtocol

_FORMAT_VERSION = 2
_HEAD_START_SECONDS = 0.5


class TextDataModule(LightningDataModule):
    """Stages raw text, and applies the codec and BPE on the fly.

    A training batch is this process's whole share of one optimizer step: `inputs` and `targets` (already
    shifted), each [windows, context_length], and `num_chars`. A validation batch is a list of documents,
    or under a cap of pieces of them, which are strings too.

    Args:
        seed: Decides the order of the text.
        tokenizer: Use this one instead of learning one: a `Tokenizer`, or what `data.tokenizer` takes.

    Attributes:
        order: `segments` once it has loaded the state of a run that release 0.1 began. Such a run keeps its order,
            and its validation text too, so that its curve and its best checkpoint are measured in one way.
    """

    order: Literal["blocks", "segments"] = "blocks"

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
        self.seed = seed
        self.prepare_data_per_node = False
        self._tokenizer = tokenizer
        self._corpus: AnyCorpus | None = None
        num_mixed = 0 if isinstance(self.settings.source, str) else len(self.settings.source)
        self._cursors = [Cursor(tally=(0, 0) * num_mixed)] * self.settings.global_batch_size
        self._loader: StepLoader | None = None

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
        return self._tokenizer

    @tokenizer.setter
    def tokenizer(self, tokenizer: TokenizerProtocol) -> None:
        self._tokenizer = tokenizer

    def stage_together(self, state_dict: dict[str, Any] | None = None) -> None:
        """Stage the corpus, or that of a saved state, with each process taking a share. All call this, or all raise."""
        if ranks.rank():  # so that the first, whose log people read, leads wherever it shares the cache
            time.sleep(_HEAD_START_SECONDS)
        problem = None
        try:
            if state_dict:
                self.load_state_dict(state_dict)
            _ = self.corpus
        except FzError as error:
            if ranks.world_size() == 1:
                raise
            problem = str(error)
        for rank, found in enumerate(ranks.gather(problem)):
            if found:
                raise FzError(problem or f"Rank {rank} cannot stage the text. {found}")

    def prepare_data(self) -> None:
        """Stage the corpus and learn the tokenizer."""
        _ = self.corpus, self.tokenizer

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
        read = self._reading_order(), self.tokenizer
        self._loader = StepLoader(
            partial(RandomWindows, *read, self.seed) if self.settings.random_windows else partial(DataStream, *read),
            lambda: {stream: self._cursors[stream] for stream in self._own_streams()},
            context_length=self.settings.context_length,
            num_workers=self.settings.num_workers,
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
        )
        return self._loader

    def val_dataloader(self) -> DataLoader[list[str]]:
        """Return this process's validation documents. Empty lists even out the number of batches."""
        corpus, cap = self.corpus, self.settings.max_validation_chars
        spans = map(SpanText.of, scored_spans(corpus, cap))
        documents: Iterable[str] = spans if self.order == "blocks" else corpus.validation.documents(cap)
        batches: Any = list(document_batches(documents))
        batches += [[]] * (-len(batches) % ranks.world_size())
        sampler: Any = DistributedSampler(batches, ranks.world_size(), ranks.rank(), shuffle=False)
        return DataLoader(batches, batch_size=None, sampler=sampler)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Move the cursors. Lightning calls this for the batch that it trains on, never for a prefetched one."""
        if isinstance(batch, dict):
            for stream, cursor in zip(self._own_streams(), batch["cursors"].tolist(), strict=True):
                self._cursors[stream] = Cursor.of(cursor)
        return batch

    def state_dict(self) -> dict[str, Any]:
        """Return the cursors of all streams. Every process must call this."""
        shares = ranks.gather([self._cursors[stream].as_numbers() for stream in self._own_streams()])
        cursors = [cursor for share in shares for cursor in share]
        text = {"corpus": self.corpus.fingerprint, "order": self.order, **self._behind_the_cursors()}
        text["reading_versions"] = [corpus.reading_version for corpus in corpora_of(self.corpus)]
        return {"format_version": _FORMAT_VERSION, **text, "cursors": cursors}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from saved cursors."""
        check_version(state_dict, _FORMAT_VERSION, "The checkpoint's data position")
        order = state_dict.get("order", "segments")
        self._find_text(state_dict)
        if len(state_dict["cursors"]) != len(self._cursors):
            raise FzError(f"This checkpoint needs a global_batch_size of {len(state_dict['cursors'])}.")
        stored = {"tuning": False, "random_windows": False} | state_dict
        for name, value in self._behind_the_cursors().items():
            if stored.get(name, value) != value:  # release 0.1 stored none of them
                raise FzError(f"This checkpoint needs the data's {name} to be {str(stored[name]).lower()}.")
        self.order = order
        self._cursors = [Cursor.of(cursor) for cursor in state_dict["cursors"]]

    def teardown(self, stage: str = "fit") -> None:
        """End the loader's workers."""
        if self._loader:
            self._loader.close()

    def on_exception(self, exception: BaseException) -> None:
        """End the loader's workers."""
        self.teardown()

    def _behind_the_cursors(self) -> dict[str, Any]:
        """Return the settings under which a cursor would stand for other text."""
        names = ("tuning", "context_length", "random_windows")
        return {"seed": self.seed} | {name: getattr(self.settings, name) for name in names}

    def _find_text(self, state: Mapping[str, Any]) -> None:
        """Make sure that the corpus is the one that a checkpoint was trained on."""
        if self._corpus is not None and self._corpus.fingerprint == state["corpus"]:
            return
        sources, trained = [source for source, _ in self.settings.sources()], trained_text(state)
        began_in_first_release, corpora = state.get("order") != "blocks", []
        for source, (fingerprint, version) in (
            zip(sources, trained, strict=True) if len(sources) == len(trained) else ()
        ):
            if corpus := stage_as_before(source, fingerprint, version, workers=self._workers):
                corpora.append(corpus)
        if len(corpora) < len(sources) or (joined := self._joined(corpora)).fingerprint != state["corpus"]:
            other_reading = (
                " If the source is unchanged: fz 0.1 began this run, it chose columns and cut documents in another "
                "way, and the cache has no copy that it made from this very file."
            )
            raise FzError(
                f"The text of data.source ({self._label()}) is not the text that this checkpoint was "
                f"trained on.{other_reading * began_in_first_release} "
                "Restore the source, or start a new run with another --run_dir."
            )
        self._corpus = joined
        for corpus in corpora:
            if corpus.reading_version == 1 and began_in_first_release:
                ranks.note_once(
                    f"This run goes on with the text that fz 0.1 staged in {corpus.folder}. Check it: 0.1 took ids or "
                    f"URLs for the text of some tables. It begins {next(corpus.train.documents(60), '')!r}"
                )
            elif corpus.reading_version == 2 and any("conversation" in shape for shape in corpus.shapes):
                ranks.note_once(
                    f"This run goes on with {corpus.name} as fz 0.2 read it, without any preferred answers, "
                    "reasoning or tool calls. A new run would keep them."
                )

    def _reading_order(self) -> Order:
        corpus, num_streams = self.corpus, self.settings.global_batch_size
        if self.order == "segments" and isinstance(corpus, Corpus):
            return SegmentOrder(corpus.train, num_streams, self.seed)
        blocks = [Blocks(part.train, self.settings.context_length) for part in corpora_of(corpus)]
        orders = [BlockOrder(of_part, num_streams, self.seed) for of_part in blocks]
        return MixedOrder(orders, corpus.shares) if isinstance(corpus, Mixture) else orders[0]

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


def trained_text(state: Mapping[str, Any]) -> list[tuple[str, int]]:
    """Return the fingerprint of each source in a saved state, and the version of the rules by which it was read."""
    fingerprints, release = fingerprints_in(state["corpus"]), 2 if state.get("order") == "blocks" else 1
    return list(zip(fingerprints, state.get("reading_versions", [release] * len(fingerprints)), strict=True))


def _with_both_splits(corpus: Corpus, source: Source) -> Corpus:
    if not len(corpus.validation) or not len(corpus.train):
        raise FzError(
            f"The corpus {source.source} is too small to train on: it cannot be split into "
            "training and validation text. Add more distinct documents."
        )
    return corpus
