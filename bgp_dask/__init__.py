"""Least squares on data larger than memory, with an error bar on every coefficient.

The public interface is `__all__` and `SketchedLinearRegression`, which is kept out of it because it
needs scikit-learn. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import BGPError, BGPWarning

if TYPE_CHECKING:
    from .api import apply_sketch, lstsq, sketch
    from .estimator import SketchedLinearRegression as SketchedLinearRegression
    from .planner import Plan, plan
    from .results import Fit, Sketch, merge, open_sketch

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
    "open_sketch",
    "plan",
    "sketch",
]

# Dask, numba and SciPy take a second to load, which `bgp-dask --help` should not pay.
_HOMES = {
    "apply_sketch": "api",
    "lstsq": "api",
    "sketch": "api",
    "Plan": "planner",
    "plan": "planner",
    "Fit": "results",
    "Sketch": "results",
    "merge": "results",
    "open_sketch": "results",
    "SketchedLinearRegression": "estimator",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
