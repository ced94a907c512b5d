"""Small stand-ins for a column's values, which add up over batches and tasks."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from ..arrays import Floats

_ROUNDING = 64 * np.finfo(np.float64).eps
_MAX_VALUES, _THINNED_VALUES = 2**19, 2**16


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Moments:
    """Gauss quadrature: a few weighted points, with the moments of all up to 2·order − 1."""

    order: int
    points: Floats = field(default_factory=_nothing)
    masses: Floats = field(default_factory=_nothing)

    def of(self, values: Floats) -> "Moments":
        return replace(self, points=values, masses=np.ones(len(values)))._reduced()

    def __add__(self, other: "Moments") -> "Moments":
        points, masses = np.r_[self.points, other.points], np.r_[self.masses, other.masses]
        return Moments(self.order, points, masses)._reduced()

    def recurrence(self) -> tuple[Floats, Floats]:
        """Of the orthonormal polynomials, by Lanczos. It ends with the distinct values."""
        x, start = self.points - self.points[0], np.sqrt(self.masses / self.masses.sum())
        basis, diagonal, beside = [start], [start @ (x * start)], list[float]()
        while len(basis) < self.order:
            vector = x * basis[-1]
            for earlier in (*basis, *basis):
                vector -= (earlier @ vector) * earlier
            if not (length := scipy.linalg.norm(vector)) > _ROUNDING * abs(self.points @ start**2):
                break
            if length <= _ROUNDING * np.abs(x).max():
                break
            basis.append(vector / length)
            diagonal.append(basis[-1] @ (x * basis[-1]))
            beside.append(length)
        return np.array(diagonal) + self.points[0], np.array(beside)

    def _reduced(self) -> "Moments":
        if len(self.points) <= 1:
            return replace(self, points=self.points.copy())
        diagonal, beside = self.recurrence()
        points, vectors = scipy.linalg.eigh_tridiagonal(diagonal - diagonal[0], beside)
        return Moments(self.order, points + diagonal[0], self.masses.sum() * vectors[0] ** 2)


@dataclass(frozen=True, eq=False)
class Ranks:
    """The values from `low` to `high`, with their counts. Past a size, some move up to others."""

    low: float = -math.inf
    high: float = math.inf
    values: Floats = field(default_factory=_nothing)
    counts: Floats = field(default_factory=_nothing)
    below: int = 0
    error: float = 0
    """The most values that have moved up past any one point."""

    def of(self, values: Floats) -> "Ranks":
        inside = values[(values >= self.low) & (values <= self.high)]
        distinct, counts = np.unique(inside, return_counts=True)
        below = int(np.count_nonzero(values < self.low))
        return Ranks(self.low, self.high, distinct, counts.astype(np.float64), below)

    def __add__(self, other: "Ranks") -> "Ranks":
        values, counts = np.r_[self.values, other.values], np.r_[self.counts, other.counts]
        below, error = self.below + other.below, self.error + other.error
        total = Ranks(self.low, self.high, values, counts, below, error)
        return total._thinned() if len(values) > _MAX_VALUES else total

    def around(self, first: int, last: int) -> tuple[float, float]:
        """Limits for the values of these ranks, from 0. With no `error`, they are those values."""
        values, ends = self._sorted()
        ranks = np.array([first - self.error, last]) - self.below
        low, high = values[np.searchsorted(ends, ranks, "right").clip(max=len(ends) - 1)]
        return float(low), float(high)

    def _sorted(self) -> tuple[Floats, Floats]:
        values, places = np.unique(self.values, return_inverse=True)
        return values, np.cumsum(np.bincount(places, self.counts))

    def _thinned(self) -> "Ranks":
        values, ends = self._sorted()
        kept, step = np.arange(len(ends)), 0
        if len(ends) > _MAX_VALUES // 2:  # the least and the greatest always stay
            step = math.ceil(ends[-1] / _THINNED_VALUES)
            marks = np.searchsorted(ends, np.arange(0, ends[-1], step))
            kept = np.unique(np.r_[marks, len(ends) - 1])
        counts = np.diff(ends[kept], prepend=0)
        return replace(self, values=values[kept], counts=counts, error=self.error + step)
