"""What the routes for formulas hand back."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..data.dataset import ModelRuns
from ..data.design import Shape
from ..formula.encoding import Encoding
from ..linalg.solution import Solution
from ..options import FitOptions, SizeOptions
from ..sketching.plans import Plan
from .estimate import Regression
from .least_squares.base import Estimate
from .least_squares.choice import Traits, planned


def exact_plan(shape: Shape, reason: str) -> Plan:
    plan = planned(
        shape._replace(d=max(1, shape.d)), Traits(), SizeOptions(method="gram"), FitOptions()
    )
    return replace(plan, n_columns=shape.d, reason=reason)


def estimate_of(
    solution: Solution,
    regression: Regression,
    plan: Plan,
    runs: ModelRuns,
    options: FitOptions,
    seed: int,
    causes: Mapping[str, int],
) -> Estimate:
    """Its columns are yet to be named, and its dropped rows to be counted."""
    encoding, rows = Encoding((), (), None, False, 0, True), np.empty((0, 0))
    return Estimate(
        solution, encoding, True, 0, options, plan, seed, runs.reads, rows, causes, regression
    )
