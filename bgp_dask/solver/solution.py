"""A solved problem, which can answer for any combination of its coefficients."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .columns import Columns
from .factor import Factor
from .linalg import Floats, magnitudes
from .spread import Spread


@dataclass(frozen=True, eq=False)
class Solution:
    factor: Factor
    unknowns: Floats
    """A column for each target."""
    residual_norms: Floats
    spread: Spread

    @property
    def columns(self) -> Columns:
        return self.factor.columns

    def values(self, directions: Floats) -> Floats:
        """A row for each combination of the unknowns, and a column for each target."""
        values = directions.T @ self.unknowns
        if self.columns.intercept:
            values += np.outer(directions[0], self.columns.target_shift)
        return values

    def sketch_errors(self, directions: Floats) -> Floats:
        errors = self.spread.along(self.factor.whitened(directions))
        errors[~self.factor.identified(directions)] = np.nan
        return errors

    def bound(self, eps: float) -> Floats:
        """ε/√d · ‖r‖ · ‖A†‖ at full rank, where A is centred if there is an intercept."""
        slopes = self.columns.slopes
        inverse = self.factor.inverse[slopes, slopes]
        unit = magnitudes(inverse).max()
        scaled, last = inverse / unit, len(inverse) - 1
        largest = scipy.linalg.eigvalsh(scaled.T @ scaled, subset_by_index=(last, last))[0]
        return eps * math.sqrt(largest / self.columns.unknowns) * unit * self.residual_norms
