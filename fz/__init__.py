"""Train and evaluate language models on the Functionalizer codec. Importing it loads no torch."""

import os
from typing import TYPE_CHECKING

from fz.errors import FzError
from fz.lazy import on_first_use

if TYPE_CHECKING:
    from fz.eval.evaluate import evaluate
    from fz.study.compare import compare
    from fz.train.fit import fit

# OpenMP reads this when torch loads. By default a waiting thread spins 300 times as long, and so holds on to the core
# that its peer needs whenever another process is busy.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "1000")

__version__ = "0.3.0"
__all__ = ["FzError", "__version__", "compare", "evaluate", "fit"]
__getattr__ = on_first_use(
    __name__, {"compare": "fz.study.compare", "evaluate": "fz.eval.evaluate", "fit": "fz.train.fit"}
)
