"""The two places where fz reaches past Lightning's public interface, which has no way to do either.

`tests/train/test_lightning_internals.py` fails when Lightning changes what they rest on.
"""

from typing import Any

from lightning.pytorch import Trainer


def leave_signals_alone(trainer: Trainer) -> None:
    """Keep Lightning from handling SIGTERM, for which it starts a collective on only the ranks that got it.

    It would also broadcast a flag for that signal in each step, and wait for the device to read it.
    """
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def mark_step_complete(checkpoint: dict[str, Any]) -> None:
    """fz saves when a step and its validation are over, but from hooks that Lightning counts as within them."""
    loops = checkpoint["loops"]["fit_loop"]
    for name, count in (("epoch_loop", checkpoint["global_step"]), ("epoch_loop.val_loop", 0)):
        progress = loops[f"{name}.batch_progress"]
        progress["is_last_batch"] = False
        for span in ("total", "current"):
            progress[span] = dict.fromkeys(progress[span], count)
