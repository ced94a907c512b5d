"""Regression on data larger than memory, in as few reads of it as the question allows.

The public interface is `__all__` and `SketchedLinearRegression`, which is kept out of it because it
needs scikit-learn. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import BGPError, BGPWarning

if TYPE_CHECKING:
    from .api import apply_sketch, lstsq, penalty_path, plan, regress, sketch
    from .estimator import SketchedLinearRegression as SketchedLinearRegression
    from .results.fit import Fit, open_fit
    from .results.sketch import Sketch, merge, open_sketch
    from .sketching.plans import Plan

__all__ = [
    "BGPError",
    "BGPWarning",
    "Fit",
    "Plan",
    "Sketch",
    "__version__",
    "apply_sketch",
    "lstsq",
    "merge",
    "open_fit",
    "open_sketch",
    "penalty_path",
    "plan",
    "regress",
    "sketch",
]

# Dask, numba and SciPy take a second to load, which `bgp-dask --help` should not pay.
_MODULE_OF = {
    "apply_sketch": "api",
    "lstsq": "api",
    "penalty_path": "api",
    "regress": "api",
    "sketch": "api",
    "Plan": "sketching.plans",
    "plan": "api",
    "Fit": "results.fit",
    "open_fit": "results.fit",
    "Sketch": "results.sketch",
    "merge": "results.sketch",
    "open_sketch": "results.sketch",
    "SketchedLinearRegression": "estimator",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
