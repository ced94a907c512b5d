"""The gradient Zᵀr and the squares ‖r‖² of residuals r = Z @ residual.

Z = scale·[X − shift, outcomes − shift, 1], with the ones only if the spec has an intercept.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..formula.spec import Spec
from ..kernels.gradient import GradientSums
from ..kernels.precise import PreciseGradient, two_sum
from .dense import Arrays, summed


@dataclass(frozen=True, eq=False)
class Gradient(Accumulator[tuple[GradientSums, Floats], Arrays]):
    """Sums Zᵀr, ‖r‖², and the Gram matrix of Z's outcomes and ones, each times its `tail_scale`."""

    spec: Spec
    shift: Floats
    residual: Floats
    tail_scale: Floats
    stage, in_place = "gradient", True

    def start(self, position: int) -> tuple[GradientSums, Floats]:
        return GradientSums(self.shift, self.residual, self.tail_scale), np.zeros(self.spec.width)

    def add(self, state: tuple[GradientSums, Floats], batch: Batch) -> None:
        total, column_sums = state
        for x, y, scale in batch.dense_pieces():
            total.add(x, y, scale, column_sums)
        batch.require_finite(column_sums)

    def finish(self, state: tuple[GradientSums, Floats]) -> Arrays:
        return state[0].total()

    def merge(self, earlier: Arrays, later: Arrays) -> Arrays:
        return summed(earlier, later)


@dataclass(frozen=True, eq=False)
class CompensatedGradient(Accumulator[tuple[PreciseGradient, Floats], Arrays]):
    """Sums Zᵀr in twice the working precision, as a high and a low part, and ‖r‖²."""

    spec: Spec
    shift: Floats
    residual: Floats
    stage, in_place = "gradient", True

    def start(self, position: int) -> tuple[PreciseGradient, Floats]:
        return PreciseGradient(self.residual), np.zeros(self.spec.width)

    def add(self, state: tuple[PreciseGradient, Floats], batch: Batch) -> None:
        (total, column_sums), ones = state, int(self.spec.intercept)
        shift = np.r_[self.shift, np.zeros(ones)]
        for x, y, scale in batch.dense_pieces():
            total.add(x, np.hstack([y, np.ones((len(y), ones))]), scale, shift, column_sums)
        batch.require_finite(column_sums)

    def finish(self, state: tuple[PreciseGradient, Floats]) -> Arrays:
        return state[0].total()

    def merge(self, earlier: Arrays, later: Arrays) -> Arrays:
        high, carry = two_sum(earlier[0], later[0])
        return high, earlier[1] + later[1] + carry, earlier[2] + later[2]
