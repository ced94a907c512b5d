"""What the rows of some folds add up to, and the means and covariances that follow."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...linalg.products import GramSums

_MIN_SHARE = 1e-11
"""If centring leaves less than this share of a column's squares, the rest is mostly rounding."""


@dataclass(frozen=True, eq=False)
class Moments:
    """The weighted means and covariances of the features and then the response."""

    weight: float
    shift: Floats
    offset: Floats
    """The means less the shift. Adding the two would round away a small difference of means."""
    covariance: Floats
    """The covariance matrix, which is exactly zero for a constant column."""
    lost_to_rounding: Mask
    """Which columns' variances were lost to cancellation."""

    @property
    def means(self) -> Floats:
        return self.shift + self.offset

    def products(self, centred: bool) -> Floats:
        """Return the mean products of the columns, about their means or about zero."""
        return self.covariance if centred else self.covariance + np.outer(self.means, self.means)


@dataclass(frozen=True, eq=False)
class FoldSums:
    """The weighted sums of products of [numbers − shift, 1] and the dummies, in some folds.

    The shift is made of the fold's own values. So a column that is constant in some folds is
    exactly zero there, and is never standardised by its rounding errors.
    """

    rows: int
    shift: Floats
    """What was taken off each column. It ends with a zero, for the ones."""
    sums: GramSums

    def __add__(self, other: "FoldSums") -> "FoldSums":
        if other.sums.gram[-1, -1] > self.sums.gram[-1, -1]:  # its shift is nearer the mean
            return other + self
        moved = other.sums.shifted(other.shift - self.shift)
        return FoldSums(self.rows + other.rows, self.shift, self.sums + moved)

    def moments(self, chosen: Indices) -> Moments:
        """Return the moments of some of the columns that `GramSums.with_dummies` gives."""
        (gram, dummies), ones = self.sums.with_dummies(), len(self.shift) - 1
        weight, shift = float(gram[ones, ones]), np.pad(self.shift, (0, len(gram) - ones - 1))
        for own, table in zip(dummies, self.sums.by_level, strict=True):
            if np.count_nonzero(table[:, -1]) == 1:  # that level's dummy is a constant
                gram[own], gram[:, own], shift[own] = 0.0, 0.0, table[:, -1] != 0
        offset = gram[ones, chosen] / weight
        covariance = gram[np.ix_(chosen, chosen)] / weight
        squares = covariance.diagonal().copy()
        covariance -= np.outer(offset, offset)
        lost_to_rounding = covariance.diagonal() < _MIN_SHARE * squares
        return Moments(weight, shift[chosen], offset, covariance, lost_to_rounding)
