"""The networks, the LightningModule, its loss and optimizers; opening a stored model."""

from typing import TYPE_CHECKING

from fz.lazy import on_first_use

if TYPE_CHECKING:
    from fz.models.loading import load_model
    from fz.models.module import LanguageModel

__all__ = ["LanguageModel", "load_model"]
__getattr__ = on_first_use(__name__, {"LanguageModel": "fz.models.module", "load_model": "fz.models.loading"})
