"""Sources -> staged documents -> packed windows. Only the DataModule loads torch."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fz.data.datamodule import TextDataModule

__all__ = ["TextDataModule"]


def __getattr__(name: str) -> Any:
    if name == "TextDataModule":
        from fz.data.datamodule import TextDataModule

        return TextDataModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
