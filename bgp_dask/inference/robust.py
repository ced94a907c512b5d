"""Errors that are robust to heteroskedasticity, whose meat is Σ sᵢsᵢᵀ over the rows' scores s."""

import math
from collections.abc import Sequence

import numpy as np

from ..absorb.demeaning import Projection
from ..data.batch import require_no_overflow
from ..formula.spec import Spec
from ..linalg.matrices import norms
from ..linalg.products import Products
from ..linalg.solution import Solution
from ..linalg.steps import in_data_order, power_of_two_near, residual_unit
from .sandwich import Covariance, Errors, ScoreBatch, sandwich_product


class HC0(Covariance[Products]):
    """White's covariance, with no correction for the number of coefficients.

    `lstsq` may have many outcomes, and values near the ends of float64's range. So for it the bread
    is applied to each score as it comes, and only the variances are summed.
    """

    def __init__(
        self, spec: Spec, solution: Solution, effects: Sequence[Projection], by_qr: bool
    ) -> None:
        super().__init__(spec, solution, effects, by_qr)
        self._bread = None
        if not spec.formula:
            whitened = solution.factor.coefficient_map
            # Dividing by these two scales keeps the squares within float64's range.
            self._lengths, self._unit = power_of_two_near(norms(whitened)), residual_unit(solution)
            scaled = solution.factor.inverse @ (whitened / self._lengths)
            self._bread = in_data_order(solution.factor, scaled)

    def correction(self, solution: Solution) -> float:
        """Return what the covariance is multiplied by. It is NaN if the fit leaves no freedom."""
        return math.nan if math.isnan(solution.residual_df) else 1.0

    def start(self) -> Products:
        if self._bread is None:
            return Products.blank(self.width, self.by_qr)
        return Products(np.zeros((len(self._lengths), len(self._unit))), False)

    def add(self, meat: Products, scores: ScoreBatch) -> None:
        if self._bread is None:
            meat.add(scores.rows * scores.residuals)
        else:
            influence = scores.rows @ self._bread
            squares = np.square(scores.residuals / self._unit)
            meat.matrix += np.square(influence, out=influence).T @ squares

    def merge(self, earlier: Products, later: Products) -> Products:
        return earlier + later

    def errors(self, meat: Products, solution: Solution) -> Errors:
        correction = self.correction(solution)
        if self._bread is None:
            return Errors.of(solution, sandwich_product(solution, meat.root()) * correction)
        scaled = np.sqrt(require_no_overflow(meat.matrix) * correction)
        return Errors(scaled * self._lengths[:, None] * self._unit, None)


class HC1(HC0):
    """White's covariance times n/(n − K), for n rows and K coefficients and absorbed levels."""

    def correction(self, solution: Solution) -> float:
        return solution.n_rows / solution.residual_df
