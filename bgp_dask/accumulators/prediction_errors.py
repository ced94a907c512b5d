"""How far a linear model's predictions are from the outcomes, from which R² follows."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch, overflow_error
from ..formula.spec import Spec


@dataclass(frozen=True, eq=False)
class PredictionErrors(Accumulator[Floats, Floats]):
    """Sums four rows, with a column for each outcome y and the weights w.

    They are Σw, the mean of y, Σw(y − mean)², and Σw(y − at_shift − (X − shift)·slopes)².
    """

    spec: Spec
    shift: Floats
    slopes: Floats
    at_shift: Floats
    stage = "scoring"

    def start(self, position: int) -> Floats:
        return np.zeros((4, self.slopes.shape[1]))

    def add(self, state: Floats, batch: Batch) -> None:
        weights, y = batch.scale**2, batch.outcomes.matrix()
        # The large constant comes off y first, as adding it to the predictions would round them.
        left = weights @ (y - self.at_shift - batch.dot(self.shift, self.slopes)) ** 2
        if not np.isfinite(left).all():
            raise overflow_error()
        mean = y[0] + weights @ (y - y[0]) / weights.sum()
        own = np.broadcast_arrays(weights.sum(), mean, weights @ (y - mean) ** 2, left)
        state[:] = self.merge(state, np.array(own))

    def merge(self, earlier: Floats, later: Floats) -> Floats:
        if not earlier[0, 0] or not later[0, 0]:
            return earlier if earlier[0, 0] else later
        total, step = earlier + later, later[1] - earlier[1]
        total[1] = earlier[1] + step * later[0] / total[0]
        total[2] += step**2 * earlier[0] * later[0] / total[0]
        return total
