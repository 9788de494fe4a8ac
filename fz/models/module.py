"""The LightningModule. One Lightning batch is one optimizer step, so every interval counts optimizer steps."""

import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.strategies import DDPStrategy
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FSDPModule, register_fsdp_forward_method

from fz.data.datamodule import TextDataModule
from fz.data.loader import Batch
from fz.data.sources.source import absolute_setting
from fz.data.training_windows import ORDER
from fz.errors import FzError
from fz.eval.likelihood import DocumentScore, Likelihood, score_documents
from fz.eval.results import Evaluation
from fz.migrate import CHECKPOINT_VERSION, update_checkpoint
from fz.models.architectures import (
    blocks_of,
    check_context,
    has_shape,
    plain_config,
    shared_vectors,
    stored_parts,
    untrained_model,
)
from fz.models.cpu_kernels import speed_up_linear_layers
from fz.models.embeddings import SharedVectors
from fz.models.micro_batch import default_micro_batch_size, halved_until_it_fits, largest_micro_batch_size
from fz.models.network import Network, network_of
from fz.models.optimizers import make_optimizer, set_learning_rate
from fz.models.schedule import Budget, Spent, learning_rate_factor
from fz.models.settings import ModelSettings
from fz.models.sharding import in_step, shard, whole
from fz.models.transplant import continued_model
from fz.runtime import ranks
from fz.runtime.devices import free_memory
from fz.runtime.storage import digest
from fz.tokenizers.interface import TokenizerProtocol
from fz.tokenizers.loading import restored_tokenizer

TRAINING_METRICS = ("train/loss",)
VALIDATION_METRICS = ("val/token_loss", "val/char_ppl", "val/bits_per_byte")


class LanguageModel(LightningModule):
    """A causal language model with its optimizer and schedule, for a `Trainer` with a `TextDataModule`.

    The data module decides the vocabulary and the context, so the weights exist once training or validation
    has begun, or after `load_from_checkpoint`. The schedule spans the trainer's `max_steps`.

    Args:
        seed: Decides the weights and dropout. By default torch's seed.
        init_from: Start from the weights of this run, checkpoint, export or Hugging Face causal model.
        **settings: The `model.*` settings of `fz fit`.

    Attributes:
        model: The stock `transformers` model. With composed embeddings it lacks the shared vectors.
        tokenizer: The tokenizer that goes with the weights.
    """

    model: Any
    shared: SharedVectors | None
    tokenizer: TokenizerProtocol

    def __init__(self, *, seed: int | None = None, init_from: str | None = None, **settings: Any) -> None:
        super().__init__()
        self.settings = ModelSettings(**settings)
        self.save_hyperparameters({"seed": seed, "init_from": init_from and str(init_from), **settings})
        self.automatic_optimization = False
        self.likelihood = Likelihood()
        self.meter = Meter()
        self.imposed_budget: Budget | None = None  # a run of fz has its own, and writes to the loggers itself
        self.mesh: DeviceMesh | None = None  # of the processes that share out the weights, under fz's `fsdp`
        self.validation: Evaluation | None = None  # of the current weights
        self.validation_context: int | None = None  # a limit on the windows in which it is scored
        self.last_loss = self.last_grad_norm = torch.zeros(())  # the loss is this process's share
        self.last_learning_rate = 0.0
        self._seed = torch.initial_seed() if seed is None else seed
        self._network: Network | None = None
        self._largest = 0  # the micro-batch, once it has been found
        self._inherited: dict[str, Any] = {}  # for the export: see `LoadedModel`
        self._origin: dict[str, Any] = {"config": {}, "corpus": None, "order": None, "precision": None}

    @property
    def network(self) -> Network:
        """The stock model with what training adds to it."""
        if self._network is None:
            raise FzError(
                "This LanguageModel has no weights yet, because its vocabulary comes from the data. "
                "Call trainer.fit(model, data) with a TextDataModule, or LanguageModel.load_from_checkpoint."
            )
        return self._network

    @property
    def budget(self) -> Budget:
        """What the schedule spans."""
        return self.imposed_budget or budget_of(self.trainer)

    @property
    def order(self) -> str | None:
        """The order in which these weights read their text, if a `TextDataModule` gave it."""
        return self._origin["order"]

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """Return the logits after each token of `inputs`: batch × position × vocabulary."""
        return self.network.logits(inputs)

    def setup(self, stage: str) -> None:
        data = self._data()
        if self._network is None and data:
            self._build(data)
        self._agree_with_data()

    def configure_model(self) -> None:
        if self.mesh:
            for unit in [*blocks_of(self.model), self]:
                self._shard(unit)
            for method in ("_loss", "_scores"):
                register_fsdp_forward_method(self, method)

    def _shard(self, unit: torch.nn.Module) -> None:
        if self.mesh:
            shard(unit, self.mesh, in_bfloat16=self.trainer.precision == "bf16-mixed" and unit is not self)

    def whole_network(self) -> Network:
        """Return the network with all its weights in this process. If they are sharded, all must call this."""
        if not isinstance(self, FSDPModule):
            return self.network
        weights = {name: whole(tensor) for name, tensor in self.state_dict().items()}
        model, shared = stored_parts(plain_config(self.model), weights, copies=False)
        speed_up_linear_layers(model)
        return network_of(model.to(self.device), self.tokenizer, shared and shared.to(self.device))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        scales_gradients = self.trainer.precision == "16-mixed"
        options = {
            "scales_gradients": scales_gradients,
            "is_replicated": isinstance(self.trainer.strategy, DDPStrategy),
        }
        return make_optimizer(self.network.model, self.shared, self.settings, **options)

    def on_train_start(self) -> None:
        self._budget = self.budget
        if self.trainer.global_step == 0:  # loaded weights begin a schedule of their own
            self.meter.spent = Spent()
        if data := self._data():
            settings = asdict(data.settings) | {"source": absolute_setting(data.settings.source)}
            init_from = self.hparams["init_from"] or self._origin["config"].get("init_from")
            if not init_from and self._origin["corpus"] not in (None, data.corpus.fingerprint):
                init_from = "weights that were trained on other text"
            config = {"seed_everything": data.seed, "init_from": init_from, "data": settings}
            config["model"] = self.settings.as_config(init_from=self.hparams["init_from"])
            earlier = self._origin["order"] or ORDER
            order = earlier if earlier.endswith(ORDER) else f"{earlier}, then {ORDER}"
            self._origin |= {"config": config, "corpus": data.corpus.fingerprint, "order": order}
        self._origin["precision"] = self.trainer.precision
        self.meter.restart_clock()

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        optimizer: Any = self.optimizers()
        self.last_learning_rate = self.learning_rate(self._budget)
        set_learning_rate(optimizer, self.last_learning_rate)

        inputs, targets = batch["inputs"], batch["targets"]
        size = self._micro_batch_size(inputs)
        self._seed_dropout()
        self.last_loss = torch.zeros((), device=self.device)
        for start in range(0, len(inputs), size):
            rows = slice(start, start + size)
            with self._alone() if rows.stop < len(inputs) else nullcontext():
                loss = self._loss(inputs[rows], targets[rows]) * (len(inputs[rows]) / len(inputs))
                self.manual_backward(loss)
            self.last_loss += loss.detach()
        optimizer.step()
        optimizer.zero_grad()

        self.validation = None
        self.meter.count_step(batch["num_chars"], inputs.numel(), self.flops_per_token(inputs.shape[1]))
        if self._budget.unit == "seconds":
            self.meter.wait_for(self.device)
        has_bar = self.trainer.progress_bar_callback is not None  # for a bar, Lightning waits for each step's loss
        self.log(
            "train/loss", self.last_loss, prog_bar=has_bar, logger=self._writes_to_loggers(), batch_size=len(inputs)
        )

    def _loss(self, inputs: torch.Tensor, targets: torch.Tensor, *, may_compile: bool = True) -> torch.Tensor:
        return (self.network.loss if may_compile else self.network.plain_loss)(inputs, targets)

    def _alone(self) -> AbstractContextManager[Any]:
        """Keep DDP from averaging the gradients of a backward pass."""
        strategy = self.trainer.strategy
        return strategy.block_backward_sync() if isinstance(strategy, DDPStrategy) else nullcontext()

    def learning_rate(self, budget: Budget) -> float:
        """Return the rate of the next step, if the schedule spans `budget`."""
        settings, spent = self.settings, self.meter.spent
        total_steps = budget.expected_steps(spent)
        factor = learning_rate_factor(spent.steps, total_steps, settings.warmup_steps, settings.decay_share)
        return settings.learning_rate * factor

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        limit = self.settings.gradient_clip or torch.inf
        self.last_grad_norm = whole(torch.nn.utils.clip_grad_norm_(self.parameters(), limit))

    def validation_step(self, batch: list[str], batch_idx: int) -> None:
        self.likelihood.update(self._scores(batch))

    def _scores(self, batch: list[str]) -> list[DocumentScore]:
        with self.network.evaluating(full_precision=False), in_step(self.model) if self.mesh else nullcontext():
            return score_documents(self.network, self.tokenizer, batch, context_length=self.validation_context)

    def on_validation_epoch_end(self) -> None:
        if isinstance(self, FSDPModule):
            self.reshard()
        self.validation = self.likelihood.evaluation()
        self.likelihood.reset()
        for name in VALIDATION_METRICS:
            figure = self.validation.figures[name.removeprefix("val/")]
            self.log(name, figure, logger=self._writes_to_loggers(), sync_dist=True)
        self.meter.restart_clock()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {
            "format_version": CHECKPOINT_VERSION,
            "tokenizer": self.tokenizer.state(),
            "network": plain_config(self.network.model),
            "spent": asdict(self.meter.spent),
            "seed": self._seed,
            "inherited": self._inherited,
            "course": {},
        }
        checkpoint["fz"] = own | self._origin | checkpoint.get("fz", {})  # a run of fz knows its config better

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        update_checkpoint(checkpoint, "This checkpoint")
        stored = checkpoint["fz"]
        if self._network is None:  # the hyperparameters hold only the settings that were given
            given = {name: value for name, value in self.hparams.items() if name not in ("seed", "init_from")}
            self.settings = ModelSettings(**stored["config"].get("model", {}) | given)
        self.meter.spent, self._seed = Spent(**stored["spent"]), stored["seed"]
        self._origin = {name: stored[name] for name in self._origin}
        self._inherited = stored["inherited"]
        tokenizer = restored_tokenizer(stored["tokenizer"], "The checkpoint's tokenizer")
        is_loaded = isinstance(self, FSDPModule)  # from this checkpoint, before it was sharded
        if is_loaded or (
            self._network and has_shape(self.model, self.shared, stored["network"], checkpoint["state_dict"])
        ):
            self.tokenizer = tokenizer  # Lightning loads the weights
        else:
            self._adopt(*stored_parts(stored["network"], checkpoint["state_dict"], copies=not self.mesh), tokenizer)
        self._agree_with_data()

    def _build(self, data: TextDataModule) -> None:
        tokenizer, context_length = data.tokenizer, data.settings.context_length
        torch.manual_seed(self._seed)
        if origin := self.hparams["init_from"]:
            model, self._inherited, self.meter.preparation = continued_model(origin, data, self.settings.dropout)
        else:
            model = untrained_model(self.settings, tokenizer, context_length, self._shard)
        shared = shared_vectors(model, tokenizer) if self.settings.embedding == "composed" else None
        self._adopt(model, shared, tokenizer)

    def _adopt(self, model: Any, shared: SharedVectors | None, tokenizer: TokenizerProtocol) -> None:
        self._network = network_of(model, tokenizer, shared).for_training(self.settings)
        self.model, self.shared, self.tokenizer = model, shared, tokenizer
        self._flops: dict[int, int] = {}

    def _agree_with_data(self) -> None:
        """Weights that exist already decide the tokenizer, and limit the context."""
        model, data = self.network.model, self._data()
        if data is None:
            return
        check_context(model.config, data.settings.context_length, "The model")
        if not data.tokenizer.has_same_ids(self.tokenizer):
            ranks.note_once("The data module now uses the model's tokenizer, which differs from its own.")
        data.tokenizer = self.tokenizer

    def _data(self) -> TextDataModule | None:
        try:
            data = self.trainer.datamodule  # type: ignore[attr-defined]
        except RuntimeError:  # there is no trainer
            return None
        return data if isinstance(data, TextDataModule) else None

    def _writes_to_loggers(self) -> bool | None:
        return False if self.imposed_budget else None  # None is Lightning's "if there are any"

    def flops_per_token(self, context_length: int) -> int:
        """Return what training on one token costs, output layer included."""
        if context_length not in self._flops:
            self._flops[context_length] = self.network.flops_per_token(context_length)
        return self._flops[context_length]

    def _seed_dropout(self) -> None:
        """Make the step's randomness a function of its number, so that a resumed run repeats it."""
        seed = int(digest([self._seed, self.meter.spent.steps, ranks.rank()])[:15], 16)
        torch.default_generator.manual_seed(seed)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed)

    def _micro_batch_size(self, inputs: torch.Tensor) -> int:
        data = self._data()
        stated = data and data.settings.micro_batch_size
        if stated != "largest":
            return stated or default_micro_batch_size(len(inputs), inputs.shape[1], self.device)
        if not self._largest:
            free = free_memory(self.device, self.trainer.num_devices)
            self._largest = largest_micro_batch_size(self.model, partial(self._loss, may_compile=False), inputs, free)
            if not self.mesh:  # there the others would wait for a process that has run out
                with self._alone():
                    self._largest = halved_until_it_fits(self.model, self._loss, inputs, self._largest)
                self.zero_grad()
            ranks.note_once(f"The micro-batch is {self._largest} of each process's {len(inputs)} windows.")
        return self._largest


class Meter:
    """Adds each step to `spent`. Every process must make the same calls.

    The host runs ahead of a GPU, so the seconds are right only after `wait_for`.
    """

    def __init__(self) -> None:
        self.spent = Spent()
        self.preparation = 0.0  # the FLOPs that went into the first weights, which count with the next step
        self.restart_clock()

    def restart_clock(self) -> None:
        """Leave the time since the last step out of the training time."""
        self._clock = time.perf_counter()

    def count_step(self, num_chars: int, num_tokens: int, flops_per_token: int) -> None:
        """Add one optimizer step, given this process's share of it."""
        chars, tokens, seconds = ranks.total([num_chars, num_tokens, self._lap()])
        self.spent.steps += 1
        self.spent.chars_seen += int(chars)
        self.spent.tokens_seen += int(tokens)
        self.spent.flops += tokens * flops_per_token + self.preparation
        self.preparation = 0.0
        self.spent.seconds += seconds / ranks.world_size()

    def wait_for(self, device: torch.device) -> None:
        """Let the device finish the steps so far, and add the time that takes."""
        if device.type != "cpu":
            torch.get_device_module(device).synchronize()
            self.spent.seconds += ranks.total([self._lap()])[0] / ranks.world_size()

    def _lap(self) -> float:
        before, self._clock = self._clock, time.perf_counter()
        return self._clock - before


def budget_of(trainer: Trainer) -> Budget:
    """Return what the schedule spans under a stock `Trainer`."""
    step_limits: list[float] = [trainer.max_steps] if trainer.max_steps > 0 else []
    if trainer.max_epochs and trainer.max_epochs > 0 and trainer.num_training_batches < float("inf"):
        step_limits.append(trainer.max_epochs * trainer.num_training_batches)
    if step_limits:
        return Budget("steps", min(step_limits))
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, Timer) and (remaining := callback.time_remaining()) is not None:
            return Budget("seconds", remaining + callback.time_elapsed())
    raise FzError("The training batches never end, and the learning rate falls toward the end. Set max_steps.")
