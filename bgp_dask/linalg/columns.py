"""The design's columns as the solver sees them."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Columns:
    """The data's columns are [features − shift, targets − shift, ones].

    The solver puts the ones first, so that a QR factorisation centres all the others. Its
    unknowns are then the fitted value at the shift, if there is an intercept, and the slopes.
    """

    features: int
    targets: int
    intercept: bool
    shift: Floats

    @property
    def unknowns(self) -> int:
        return self.features + self.intercept

    @property
    def slopes(self) -> slice:
        return slice(int(self.intercept), self.unknowns)

    @property
    def order(self) -> Indices:
        """For each of the solver's columns, which of the data's it is."""
        return np.roll(np.arange(self.unknowns + self.targets), int(self.intercept))

    @property
    def feature_shift(self) -> Floats:
        return self.shift[: self.features]

    @property
    def target_shift(self) -> Floats:
        return self.shift[self.features :]

    def directions(self, slopes: Floats, intercepts: Floats) -> Floats:
        """Combinations of the user's coefficients, one per column, as ones of the unknowns."""
        if not self.intercept:
            return slopes
        return np.vstack([intercepts, slopes - np.outer(self.feature_shift, intercepts)])

    def coefficient_directions(self) -> Floats:
        """The intercept, if any, and then each slope."""
        each = np.eye(self.unknowns)
        return self.directions(each[self.slopes], each[:1].ravel())
