"""The LightningModule around GPT-2, its loss, callbacks, checkpoints and export."""

from fz.models.loading import load_model

__all__ = ["load_model"]
