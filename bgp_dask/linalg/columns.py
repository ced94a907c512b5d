"""The order and shifts of a least-squares problem's columns."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class ColumnOrder:
    """The map between the data's columns and the solver's.

    The data's are [features − shift, targets − shift, ones]. The solver puts the ones first, so
    that a QR factorisation centres all the others. Its unknowns are then the fitted value at the
    shift, if there is an intercept, and the slopes.
    """

    features: int
    targets: int
    intercept: bool
    shift: Floats

    @property
    def unknowns(self) -> int:
        """The number of coefficients for each target, counting the intercept."""
        return self.features + self.intercept

    @property
    def slopes(self) -> slice:
        """The positions of the slopes among the unknowns."""
        return slice(int(self.intercept), self.unknowns)

    @property
    def order(self) -> Indices:
        """The position in the data of each of the solver's columns."""
        return np.roll(np.arange(self.unknowns + self.targets), int(self.intercept))

    @property
    def feature_shift(self) -> Floats:
        return self.shift[: self.features]

    @property
    def target_shift(self) -> Floats:
        return self.shift[self.features :]

    def directions(self, slopes: Floats, intercepts: Floats) -> Floats:
        """Express linear combinations of the coefficients as combinations of the unknowns.

        Each column of `slopes`, with its entry of `intercepts`, is one combination c₀·intercept +
        cᵀ·slopes. It becomes the column [c₀, c − c₀·feature_shift].
        """
        if not self.intercept:
            return slopes
        return np.vstack([intercepts, slopes - np.outer(self.feature_shift, intercepts)])

    def coefficient_directions(self) -> Floats:
        """Return the `directions` that pick out the intercept, if any, and then each slope."""
        each = np.eye(self.unknowns)
        return self.directions(each[self.slopes], each[:1].ravel())
