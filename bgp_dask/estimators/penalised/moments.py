"""What one fold's rows add up to, and the means and covariances that follow."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices, Mask

_MIN_SHARE = 1e-11
"""Of a column's squares. If centring leaves less, most of the variance is rounding."""


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted, of the features and then the response."""

    weight: float
    shift: Floats
    offset: Floats
    """The means less the shift. Adding the two would round away a small difference of means."""
    covariance: Floats
    """Exactly zero for a constant column."""
    blurred: Mask
    """The columns whose variance was lost to cancellation."""

    @property
    def means(self) -> Floats:
        return self.shift + self.offset

    def products(self, centred: bool) -> Floats:
        return self.covariance if centred else self.covariance + np.outer(self.means, self.means)


@dataclass(frozen=True, eq=False)
class FoldSums:
    """Weighted sums of products, for the columns z = [numbers − shift, 1] and for dummies.

    The shift is made of the fold's own values. So a column that is constant in some folds is
    exactly zero there, and is never standardised by its rounding errors.
    """

    rows: int
    shift: Floats
    """It ends with a zero, for the ones."""
    gram: Floats
    by_level: list[Floats]
    """For each category and level, the sum of z."""
    pairs: dict[tuple[int, int], Floats]
    """For two categories, the weight of each pair of levels."""

    def __add__(self, other: "FoldSums") -> "FoldSums":
        if other.gram[-1, -1] > self.gram[-1, -1]:  # the heavier one's shift is nearer the mean
            return other + self
        step = other.shift - self.shift
        moved = other.gram + np.outer(other.gram[:, -1], step)
        moved += np.outer(step, moved[-1])
        by_level = [
            ours + theirs + np.outer(theirs[:, -1], step)
            for ours, theirs in zip(self.by_level, other.by_level, strict=True)
        ]
        pairs = {pair: table + other.pairs[pair] for pair, table in self.pairs.items()}
        return FoldSums(self.rows + other.rows, self.shift, self.gram + moved, by_level, pairs)

    def recoded(self, places: Sequence[Indices], sizes: Sequence[int]) -> "FoldSums":
        """With each category's levels at these places among `sizes` levels."""
        by_level = [np.zeros((size, len(self.gram))) for size in sizes]
        for table, own, at in zip(by_level, self.by_level, places, strict=True):
            table[at] = own
        pairs = {(a, b): np.zeros((sizes[a], sizes[b])) for a, b in self.pairs}
        for (a, b), table in pairs.items():
            table[np.ix_(places[a], places[b])] = self.pairs[a, b]
        return FoldSums(self.rows, self.shift, self.gram, by_level, pairs)

    def moments(self, chosen: Indices) -> Moments:
        """`chosen` picks among z's columns, and after them each category's dummies."""
        width, weight = len(self.gram), float(self.gram[-1, -1])
        edges = [*itertools.accumulate(map(len, self.by_level), initial=width)]
        at = [slice(*pair) for pair in itertools.pairwise(edges)]
        gram, shift = np.zeros((edges[-1],) * 2), np.zeros(edges[-1])
        gram[:width, :width], shift[:width] = self.gram, self.shift
        for own, table in zip(at, self.by_level, strict=True):
            gram[own, :width], gram[:width, own] = table, table.T
            gram[own, own] = np.diag(table[:, -1])
        for (a, b), table in self.pairs.items():
            gram[at[a], at[b]], gram[at[b], at[a]] = table, table.T
        for own, table in zip(at, self.by_level, strict=True):
            if np.count_nonzero(table[:, -1]) == 1:  # that level's dummy is a constant
                gram[own], gram[:, own], shift[own] = 0.0, 0.0, table[:, -1] != 0
        offset = gram[width - 1, chosen] / weight
        covariance = gram[np.ix_(chosen, chosen)] / weight
        squares = covariance.diagonal().copy()
        covariance -= np.outer(offset, offset)
        blurred = covariance.diagonal() < _MIN_SHARE * squares
        return Moments(weight, shift[chosen], offset, covariance, blurred)
