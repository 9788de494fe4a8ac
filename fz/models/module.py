"""The LightningModule. One Lightning batch is one optimizer step, so every interval counts optimizer steps."""

import time
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import ParallelStrategy
from transformers import GPT2LMHeadModel

from fz import ranks
from fz.codec import Tokenizer
from fz.codec.tokenizer import tokenizer_state
from fz.data.loader import Batch
from fz.eval.evaluation import Evaluation
from fz.eval.likelihood import Likelihood, score_documents
from fz.models.gpt2 import gpt2_config, trainable_gpt2
from fz.models.loss import chunked_cross_entropy
from fz.models.schedule import Budget, Spent, learning_rate_factor
from fz.models.settings import ModelSettings
from fz.storage import digest

_MICRO_BATCH_TOKENS_CPU, _MICRO_BATCH_TOKENS_GPU = 2048, 8192


class LanguageModel(LightningModule):
    """GPT-2 with its optimizer and schedule. `build` makes the weights, once the tokenizer is known."""

    model: GPT2LMHeadModel

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = ModelSettings(**settings)
        self.automatic_optimization = False
        self.likelihood = Likelihood()
        self.spent = Spent()
        self.validation: Evaluation | None = None  # of the current weights
        self.last_loss = self.last_grad_norm = torch.zeros(())  # the loss is this process's share
        self.last_learning_rate = 0.0
        self._clock = time.perf_counter()

    def build(
        self, tokenizer: Tokenizer, context_length: int, budget: Budget, *, seed: int, micro_batch_size: int | None
    ) -> None:
        """Make the weights from `seed`."""
        self.tokenizer, self.budget = tokenizer, budget
        self._seed, self._micro_batch_size = seed, micro_batch_size
        self._gpt2_config = gpt2_config(self.settings, tokenizer.vocab_size, context_length)
        torch.manual_seed(seed)
        self.model = trainable_gpt2(self._gpt2_config)

    def loss(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """Return the mean cross-entropy of `targets`, which are the `inputs` shifted by one already."""
        hidden = self.model.transformer(input_ids=inputs, attention_mask=None, use_cache=False).last_hidden_state
        return chunked_cross_entropy(hidden, self.model.lm_head.weight, targets)

    def configure_optimizers(self) -> torch.optim.AdamW:
        parameters = list(self.parameters())
        groups: list[dict[str, Any]] = [
            {"params": [p for p in parameters if p.ndim > 1], "weight_decay": self.settings.weight_decay},
            {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0},
        ]
        return torch.optim.AdamW(groups, lr=self.settings.learning_rate, fused=self._fused())

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        optimizer: Any = self.optimizers()
        total_steps = self.budget.expected_steps(self.spent)
        factor = learning_rate_factor(self.spent.steps, total_steps, self.settings.warmup_steps)
        self.last_learning_rate = self.settings.learning_rate * factor
        for group in optimizer.param_groups:
            group["lr"] = self.last_learning_rate
        self._seed_dropout()

        inputs, targets = batch["inputs"], batch["targets"]
        size = self._micro_batch_size or self._choose_micro_batch_size(*inputs.shape)
        strategy = self.trainer.strategy
        self.last_loss = torch.zeros((), device=self.device)
        for start in range(0, len(inputs), size):
            rows = slice(start, start + size)
            accumulating = rows.stop < len(inputs) and isinstance(strategy, ParallelStrategy)
            with strategy.block_backward_sync() if accumulating else nullcontext():  # type: ignore[attr-defined]
                loss = self.loss(inputs[rows], targets[rows]) * (size / len(inputs))
                self.manual_backward(loss)
            self.last_loss += loss.detach()
        optimizer.step()
        optimizer.zero_grad()
        self.validation = None
        self._count(batch)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        limit = self.settings.gradient_clip or torch.inf
        self.last_grad_norm = torch.nn.utils.clip_grad_norm_(self.parameters(), limit)

    def restart_clock(self) -> None:
        """Leave the time since the last step out of the training time."""
        self._clock = time.perf_counter()

    def validation_step(self, batch: list[str], batch_idx: int) -> None:
        self.likelihood.update(score_documents(self.model, self.tokenizer, batch))

    def on_validation_epoch_end(self) -> None:
        self.validation = Evaluation.of(self.likelihood)
        self.likelihood.reset()
        for key in ("token_loss", "char_ppl", "bits_per_byte"):  # for callbacks such as EarlyStopping
            self.log(f"val/{key}", self.validation.figures[key], logger=False, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("fz", {}).update(
            tokenizer=tokenizer_state(self.tokenizer), gpt2_config=self._gpt2_config, spent=asdict(self.spent)
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.spent = Spent(**checkpoint["fz"]["spent"])
        for state in checkpoint["optimizer_states"]:  # the run may have moved to another kind of device
            for group in state["param_groups"]:
                group["fused"] = self._fused()

    def _fused(self) -> bool | None:
        """A fused optimizer unscales float16 gradients itself, which would be after they are clipped."""
        return None if self._trainer and self.trainer.precision == "16-mixed" else True

    def _seed_dropout(self) -> None:
        """Make the step's randomness a function of its number, so that a resumed run repeats it."""
        seed = int(digest([self._seed, self.spent.steps, ranks.rank()])[:15], 16)
        torch.default_generator.manual_seed(seed)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed)

    def _choose_micro_batch_size(self, num_windows: int, length: int) -> int:
        tokens = _MICRO_BATCH_TOKENS_GPU if self.device.type == "cuda" else _MICRO_BATCH_TOKENS_CPU
        return max(size for size in range(1, max(tokens // length, 1) + 1) if num_windows % size == 0)

    def _count(self, batch: Batch) -> None:
        before, self._clock = self._clock, time.perf_counter()
        chars, tokens, seconds = ranks.total([batch["num_chars"], batch["inputs"].numel(), self._clock - before])
        self.spent.steps += 1
        self.spent.chars_seen += int(chars)
        self.spent.tokens_seen += int(tokens)
        self.spent.seconds += seconds / ranks.world_size()
