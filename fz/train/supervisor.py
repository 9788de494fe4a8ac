"""The callback that ends each step: check it, log it, save it, and stop when it is time."""

import math
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from fz.errors import DivergedError
from fz.models.module import LanguageModel
from fz.models.sharding import own_part
from fz.runtime import ranks
from fz.runtime.devices import peak_flops_per_second, peak_memory_mb
from fz.runtime.signals import Stopped, StopSignals
from fz.runtime.terminal import Progress
from fz.train.checkpoint_io import SafeCheckpointIO, keep_last
from fz.train.logs import announce, append_row, rewind_log
from fz.train.run_folder import RunFolder
from fz.train.settings import RunSettings

_UNITS = {"steps": "steps", "chars_seen": "characters", "seconds": "seconds", "flops": "GFLOPs"}


class Supervisor(Callback):
    """Each decision here is one that all processes reach alike, so they save and stop at the same step.

    Attributes:
        history: What the settings do not tell of the run: the step at which a callback `stopped_early`, the
            steps from which it was `extended` to a larger budget, and that at which its `text_changed`.
    """

    def __init__(
        self,
        module: LanguageModel,
        folder: RunFolder,
        signals: StopSignals,
        settings: RunSettings,
        *,
        max_seconds: float,
    ) -> None:
        self.checkpoint_io = SafeCheckpointIO(module)
        self.history: dict[str, Any] = {}
        self._module, self._folder, self._signals, self._settings = module, folder, signals, settings
        self._deadline = time.monotonic() + max_seconds
        self._best_bits_per_byte = math.inf
        self._cleanup = ExitStack()
        self._detail = ""

    def state_dict(self) -> dict[str, Any]:
        return {"best_bits_per_byte": self._best_bits_per_byte}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best_bits_per_byte = state_dict["best_bits_per_byte"]

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("fz", {}).update(config=self._settings.as_config(), course=self.history)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        module, spent = self._module, self._module.meter.spent
        self._signals.defer()
        ranks.on_first_rank(lambda: rewind_log(self._folder.metrics, spent.steps))
        self._budget = budget = module.budget
        num_steps = announce(module, trainer, budget) if trainer.is_global_zero else 0
        visible = trainer.is_global_zero and self._settings.trainer.enable_progress_bar is not False
        total, done = (
            self._shown(num_steps if budget.unit == "steps" else budget.limit),
            self._shown(budget.used(spent)),
        )
        progress = Progress("Training", total, _UNITS[budget.unit], done=done, visible=visible)
        self._progress = self._cleanup.enter_context(progress)
        self._logged = replace(spent)
        self._losses = torch.zeros((), device=module.device)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        module, step = self._module, self._module.meter.spent.steps
        self._losses += module.last_loss
        trainer.should_stop |= self._budget.is_exhausted(module.meter.spent)
        validates = trainer.enable_validation and (
            trainer.should_stop or step % self._settings.trainer.val_check_interval == 0
        )
        if validates:
            module.meter.wait_for(module.device)
            self._check_losses()
        else:
            self._end_step(trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._batches_left = trainer.num_val_batches[0]
        self._scoring = Progress("validating", self._batches_left, "batches", within=self._progress)

    def on_validation_batch_end(self, trainer: Trainer, *arguments: Any, **options: Any) -> None:
        self._scoring.advance()
        self._batches_left -= 1
        if self._batches_left and self._signals.agreed():  # the weights matter more than one point of a curve
            self._end_step(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._end_step(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._cleanup.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._cleanup.__exit__(type(exception), exception, None)

    def _end_step(self, trainer: Trainer) -> None:
        module, step = self._module, self._module.meter.spent.steps
        signalled = self._signals.agreed()
        late = self._deadline < math.inf and ranks.total([time.monotonic() >= self._deadline])[0]
        validation = module.validation.figures if module.validation else {}
        logs = trainer.should_stop or validation or step % self._settings.trainer.log_every_n_steps == 0
        saves = trainer.should_stop or signalled or late or step % self._settings.checkpoint.every_steps == 0
        if trainer.should_stop and not self._budget.is_exhausted(module.meter.spent):
            self.history["stopped_early"] = step
        if (logs or saves) and not validation:
            module.meter.wait_for(module.device)
        if logs or saves or module.device.type == "cpu":  # on a GPU, reading the loss would stall the queue
            self._check_losses()
        if (saves or validation) and not _all_finite([*module.parameters(), torch.tensor(list(validation.values()))]):
            self._give_up()
        if saves or validation:
            ranks.on_first_rank(self._folder.check_claim)
        if logs:
            self._log(trainer, validation)
        if validation and validation["bits_per_byte"] < self._best_bits_per_byte:
            self._best_bits_per_byte = validation["bits_per_byte"]
            self.checkpoint_io.save(trainer, self._folder.best)
        if saves:
            self.checkpoint_io.save(trainer, self._folder.last)
        if saves and (count := self._settings.checkpoint.keep):
            ranks.on_first_rank(lambda: keep_last(self._folder, step, count))
        if saves or validation:
            module.meter.restart_clock()
        self._progress.update(self._shown(self._budget.used(module.meter.spent)), self._detail)
        if signalled or (late and not trainer.should_stop):
            raise Stopped(signalled, step)

    def _shown(self, amount: float) -> float:
        return amount / 1e9 if self._budget.unit == "flops" else amount

    def _check_losses(self) -> None:
        if not math.isfinite(ranks.total([float(self._losses)])[0]):
            self._give_up()

    def _give_up(self) -> None:
        last = self._folder.last
        kept = f"The last good checkpoint stays at {last}." if last.exists() else "No checkpoint was saved before."
        raise DivergedError(
            f"Training diverged: the loss or the weights are not finite by step {self._module.meter.spent.steps}. "
            f"{kept} Start a new run with a lower model.learning_rate."
        )

    def _log(self, trainer: Trainer, validation: dict[str, float]) -> None:
        module, spent, before = self._module, self._module.meter.spent, self._logged
        seconds = spent.seconds - before.seconds
        losses, memories = zip(*ranks.gather((float(module.last_loss), peak_memory_mb(module.device))), strict=True)
        row = {
            "train/loss": sum(losses) / len(losses),
            "train/learning_rate": module.last_learning_rate,
            "train/grad_norm": float(module.last_grad_norm),
            "train/tokens_per_second": round((spent.tokens_seen - before.tokens_seen) / seconds, 1),
            "train/chars_per_second": round((spent.chars_seen - before.chars_seen) / seconds, 1),
            "train/chars_seen": spent.chars_seen,
            "train/seconds": round(spent.seconds, 3),
            "train/peak_memory_mb": round(max(memories)),
            **{f"val/{key}": validation[key] for key in ("token_loss", "char_ppl", "bits_per_byte") if validation},
        }
        row["train/flops"] = spent.flops
        if peak := peak_flops_per_second(module.device, trainer.precision):
            row["train/mfu"] = round((spent.flops - before.flops) / seconds / (peak * trainer.world_size), 4)
        ranks.on_first_rank(lambda: append_row(self._folder.metrics, {"step": spent.steps, **row}))
        for logger in trainer.loggers:
            logger.log_metrics(row, spent.steps)
        self._logged = replace(spent)
        self._detail = f"loss {row['train/loss']:.3f}, {row['train/tokens_per_second']:,.0f} tokens/s"
        if validation:
            ranks.note_once(
                f"Step {spent.steps:,}: validation loss {validation['token_loss']:.3f}, "
                f"{validation['bits_per_byte']:.3f} bits per byte"
            )


def _all_finite(tensors: list[torch.Tensor]) -> bool:
    return all(ranks.gather(all(bool(own_part(tensor).isfinite().all()) for tensor in tensors)))
