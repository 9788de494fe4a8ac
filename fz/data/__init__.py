"""Sources -> staged documents -> packed windows. Only the DataModule loads torch."""

from typing import TYPE_CHECKING

from fz.lazy import on_first_use

if TYPE_CHECKING:
    from fz.data.datamodule import TextDataModule

__all__ = ["TextDataModule"]
__getattr__ = on_first_use(__name__, {"TextDataModule": "fz.data.datamodule"})
