"""The networks, the LightningModule, its loss and optimizers; opening a stored model."""

from fz.models.loading import load_model

__all__ = ["load_model"]
