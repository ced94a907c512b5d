"""Summaries of a column's moments and quantiles, which can be added over batches and tasks."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from ..arrays import Floats

_ROUNDING = 64 * np.finfo(np.float64).eps
"""A Lanczos vector this short, relative to the values, is only rounding error."""
_MAX_VALUES, _THINNED_VALUES = 2**19, 2**16
"""A `QuantileSummary` with more values than the first number is thinned to about the second.

Larger sizes take more memory, and find exact quantiles in fewer reads.
"""


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A column's moments, held as a Gauss quadrature rule of at most `order` points.

    Σ masses·pointsᵏ equals Σ xᵏ over the column's values x, for each k up to 2·order − 1.
    """

    order: int
    points: Floats = field(default_factory=_empty)
    masses: Floats = field(default_factory=_empty)

    def of(self, values: Floats) -> "Quadrature":
        """Return the summary of `values` that has this order."""
        return replace(self, points=values, masses=np.ones(len(values)))._reduced()

    def __add__(self, other: "Quadrature") -> "Quadrature":
        points, masses = np.r_[self.points, other.points], np.r_[self.masses, other.masses]
        return Quadrature(self.order, points, masses)._reduced()

    def recurrence(self) -> tuple[Floats, Floats]:
        """Return the coefficients a and b of the orthonormal polynomials p, found by Lanczos.

        They satisfy bₖ₊₁·pₖ₊₁ = (x − aₖ)·pₖ − bₖ·pₖ₋₁, so a₀ is the mean and b₁ the standard
        deviation. There are `order` a's, or as many as there are distinct values if that is fewer.
        """
        x = self.points - self.points[0]  # so that a large mean costs no digits
        start = np.sqrt(self.masses / self.masses.sum())
        basis, diagonal = [start], [start @ (x * start)]
        off_diagonal: list[float] = []
        while len(basis) < self.order:
            vector = x * basis[-1]
            for earlier in (*basis, *basis):  # twice, to remove the first sweep's rounding error
                vector -= (earlier @ vector) * earlier
            length, mean = scipy.linalg.norm(vector), self.points @ start**2
            if not length > _ROUNDING * abs(mean):
                break
            if length <= _ROUNDING * np.abs(x).max():
                break
            basis.append(vector / length)
            diagonal.append(basis[-1] @ (x * basis[-1]))
            off_diagonal.append(length)
        return np.array(diagonal) + self.points[0], np.array(off_diagonal)

    def _reduced(self) -> "Quadrature":
        """Return the rule with the same moments and at most `order` points, by Golub–Welsch."""
        if len(self.points) <= 1:
            return replace(self, points=self.points.copy())
        diagonal, off_diagonal = self.recurrence()
        points, vectors = scipy.linalg.eigh_tridiagonal(diagonal - diagonal[0], off_diagonal)
        return Quadrature(self.order, points + diagonal[0], self.masses.sum() * vectors[0] ** 2)


@dataclass(frozen=True, eq=False)
class QuantileSummary:
    """A summary for quantiles: the values from `low` to `high`, and the count of each.

    When there are too many, some are dropped, and their counts go to the next larger value kept.
    """

    low: float = -math.inf
    high: float = math.inf
    values: Floats = field(default_factory=_empty)
    counts: Floats = field(default_factory=_empty)
    below: int = 0
    """The number of values under `low`."""
    error: float = 0
    """The most by which dropping values has changed any rank."""

    def of(self, values: Floats) -> "QuantileSummary":
        """Return the summary of `values` that has these limits."""
        inside = values[(values >= self.low) & (values <= self.high)]
        distinct, counts = np.unique(inside, return_counts=True)
        below = int(np.count_nonzero(values < self.low))
        return QuantileSummary(self.low, self.high, distinct, counts.astype(np.float64), below)

    def __add__(self, other: "QuantileSummary") -> "QuantileSummary":
        values, counts = np.r_[self.values, other.values], np.r_[self.counts, other.counts]
        below, error = self.below + other.below, self.error + other.error
        total = QuantileSummary(self.low, self.high, values, counts, below, error)
        return total._thinned() if len(values) > _MAX_VALUES else total

    def value_bounds(self, first: int, last: int) -> tuple[float, float]:
        """Return a lower bound on the value of rank `first`, and an upper one on that of `last`.

        Ranks count from 0. If `error` is 0, the bounds are those two values.
        """
        values, ends = self._cumulative()
        ranks = np.array([first - self.error, last]) - self.below
        low, high = values[np.searchsorted(ends, ranks, "right").clip(max=len(ends) - 1)]
        return float(low), float(high)

    def _cumulative(self) -> tuple[Floats, Floats]:
        """Return the distinct values in order, and their cumulative counts."""
        values, places = np.unique(self.values, return_inverse=True)
        return values, np.cumsum(np.bincount(places, self.counts))

    def _thinned(self) -> "QuantileSummary":
        values, ends = self._cumulative()
        kept, step = np.arange(len(ends)), 0
        if len(ends) > _MAX_VALUES // 2:  # the least and the greatest always stay
            step = math.ceil(ends[-1] / _THINNED_VALUES)
            marks = np.searchsorted(ends, np.arange(0, ends[-1], step))
            kept = np.unique(np.r_[marks, len(ends) - 1])
        counts = np.diff(ends[kept], prepend=0)
        return replace(self, values=values[kept], counts=counts, error=self.error + step)
