"""Zᵀr and ‖r‖² for r = Z @ residual, in working precision or in twice that."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.rows import RowStream
from ..engine.local import stop_if_cancelled
from ..engine.passes import Pass
from ..kernels.gradient import GradientSums
from ..kernels.precise import PreciseGradient, two_sum
from .dense import Arrays, Summing


@dataclass(frozen=True, eq=False)
class Gradient(Summing):
    stage = "gradient"
    residual: Floats
    tail_scale: Floats

    def compute(self, rows: RowStream) -> Arrays:
        total = GradientSums(rows.encoder.shift, self.residual, self.tail_scale)
        for batch in rows:
            stop_if_cancelled()
            total.add(batch.values[0], batch.y, batch.scale, rows.sums)
            batch.require_finite(rows.sums)
        return total.total()


@dataclass(frozen=True, eq=False)
class CompensatedGradient(Pass[Arrays]):
    """The gradient comes as a high and a low part."""

    stage = "gradient"
    residual: Floats

    def compute(self, rows: RowStream) -> Arrays:
        total = PreciseGradient(self.residual)
        for batch in rows:
            stop_if_cancelled()
            _, (first, *others), shifts = zip(*batch.columns(), strict=True)
            total.add(first, np.hstack(others), batch.scale, np.concatenate(shifts), rows.sums)
            batch.require_finite(rows.sums)
        return total.total()

    @staticmethod
    def merge(earlier: Arrays, later: Arrays) -> Arrays:
        high, carry = two_sum(earlier[0], later[0])
        return high, earlier[1] + later[1] + carry, earlier[2] + later[2]
