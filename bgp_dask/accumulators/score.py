"""How well a fit predicts some rows."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.rows import RowStream
from ..engine.passes import Pass


@dataclass(frozen=True, eq=False)
class Score(Pass[Floats]):
    """For each target: the weight, the mean, and the squares about the mean and the predictions."""

    stage = "scoring"
    shift: Floats
    slopes: Floats
    at_shift: Floats | float

    def compute(self, rows: RowStream) -> Floats:
        total = np.zeros((4, self.slopes.shape[1]))
        for batch in rows:
            weights = batch.scale[kept := batch.scale != 0] ** 2
            x, y = (values[kept] for values in batch.values)
            if len(weights):
                left = weights @ (y - self.at_shift - (x - self.shift) @ self.slopes) ** 2
                batch.require_finite(left)
                mean = y[0] + weights @ (y - y[0]) / weights.sum()
                own = np.broadcast_arrays(weights.sum(), mean, weights @ (y - mean) ** 2, left)
                total = self.merge(total, np.array(own))
        return total

    @staticmethod
    def merge(earlier: Floats, later: Floats) -> Floats:
        if not earlier[0, 0] or not later[0, 0]:
            return earlier if earlier[0, 0] else later
        total, step = earlier + later, later[1] - earlier[1]
        total[1] = earlier[1] + step * later[0] / total[0]
        total[2] += step**2 * earlier[0] * later[0] / total[0]
        return total
