"""Train and evaluate language models on the Functionalizer codec."""

from fz.errors import FzError

__version__ = "0.1.0"
__all__ = ["FzError", "__version__"]
