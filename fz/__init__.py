"""Train and evaluate language models on the Functionalizer codec. Importing it loads no torch."""

from typing import TYPE_CHECKING

from fz.errors import FzError
from fz.lazy import on_first_use

if TYPE_CHECKING:
    from fz.eval.evaluate import evaluate
    from fz.study.compare import compare
    from fz.train.fit import fit

__version__ = "0.4.0"
__all__ = ["FzError", "__version__", "compare", "evaluate", "fit"]
__getattr__ = on_first_use(
    __name__, {"compare": "fz.study.compare", "evaluate": "fz.eval.evaluate", "fit": "fz.train.fit"}
)
