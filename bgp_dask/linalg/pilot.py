"""A change of columns, fitted to a few rows, after which a Gram matrix loses few digits.

Any pilot gives the same answer in exact arithmetic. A misleading one only loses digits, which
`linalg.gram` notices afterwards.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.linalg

from ..arrays import Floats, Indices
from .matrices import (
    fast_r_factor,
    in_safe_range,
    largest_singular_value,
    magnitudes,
    norms,
    product,
    r_factor,
    triangle_inverse,
)

_MIN_SIGNIFICANCE = 4
"""A component of the sample's fit is used only if it exceeds this many standard errors.

A lower bound would use more of the true fit, and also more of the sample's noise.
"""
_ROUNDING_PIVOT = 1e-13
"""A unit column with a smaller pivot counts as dependent on the others in the sample."""
_MIN_WHITENED_CONDITION = 1.5
"""Below this condition number, whitening gains nothing."""
MAX_UNWHITENED_CONDITION = 100
"""Above this condition number, a Gram matrix loses over four digits unless the rows are whitened.

Below it, a pilot whitens only if that is cheap and may save a gradient pass.
"""
_MAX_CHEAP_WIDTH = 48
"""On more columns, whitening costs more than the gradient pass that it may save."""
_WHITENING_BLOCKS = 4
"""Whitening multiplies in this many blocks. More skip more zeros, but make smaller products."""
MAX_LOSS = 4
"""A Gram solve stays within a digit of QR while condition² × relative step is at most this."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """A change of the columns of rows z = scale·[numbers − shift, targets − shift, 1].

    The targets are replaced by their residuals at `start`. If the design is badly conditioned, the
    columns z[order] are then replaced by z[order] @ inv(`unwhitener`), which are nearly orthogonal.
    """

    shift: Floats
    start: Floats
    """The sample's coefficients: a row for each of z's columns, and a column for each target."""
    order: Indices
    """The positions in z of the columns that are whitened."""
    unwhitener: Floats
    """The upper triangle that undoes the whitening. It is empty if nothing is whitened.

    It has ones on its diagonal and nothing larger, so that undoing loses no accuracy.
    """

    @property
    def targets(self) -> slice:
        """The positions of the targets in z."""
        return slice(len(self.shift) - self.start.shape[1], len(self.shift))

    @cached_property
    def whitener(self) -> Floats:
        """The inverse of `unwhitener`."""
        return cast(Floats, triangle_inverse(self.unwhitener))

    def operations(self) -> tuple[Indices, Floats]:
        """Return the change as the column operations that `TiledGram` takes.

        They are ordered so that each reads only columns that are still unchanged.
        """
        whitening = np.zeros((len(self.order), len(self.start)))
        whitening[:, self.order] = np.triu(self.whitener, 1).T
        changed = np.r_[self.targets, self.order[::-1]].astype(np.intp)
        return changed, np.ascontiguousarray(np.vstack([-self.start.T, whitening[::-1]]))

    def apply_to(self, rows: Floats) -> None:
        """Change the columns of the rows z, in place."""
        rows[:, self.targets] -= rows @ self.start
        if len(self.order):
            columns = rows.take(self.order, axis=1)
            edges = np.linspace(len(self.order), 0, _WHITENING_BLOCKS + 1).astype(int)
            for right, left in itertools.pairwise(edges):  # skips most of the triangle's zeros
                columns[:, left:right] = columns[:, :right] @ self.whitener[:right, left:right]
            rows[:] = np.hstack([rows, columns]).take(self._sources, axis=1)

    def unwhitened(self, matrix: Floats) -> Floats:
        """Return a copy of `matrix` with the whitening undone. Its targets remain residuals."""
        plain = matrix.copy()
        plain[:, self.order] = product(matrix[:, self.order], self.unwhitener)
        return plain

    @cached_property
    def _sources(self) -> Indices:
        """Where each of z's new columns is in [z, the whitened columns]."""
        sources = np.arange(len(self.start))
        sources[self.order] = len(sources) + np.arange(len(self.order))
        return sources


def fit_pilot(sample: Floats, shift: Floats, targets: int, intercept: bool) -> Pilot | None:
    """Fit a pilot to sample rows [numbers, targets, scale].

    Return None if the squares of their values would overflow or underflow.
    """
    width, numbers = len(shift) + 1, len(shift) - targets
    plain = Pilot(shift, np.zeros((width, targets)), np.empty(0, np.intp), np.empty((0, 0)))
    with np.errstate(all="ignore"):
        rows = np.column_stack([sample[:, :-1] - shift, np.ones(len(sample))]) * sample[:, -1:]
    if not in_safe_range(magnitudes(rows)):
        return None
    nonzero_numbers = np.flatnonzero(rows[:, :numbers].any(axis=0))
    order = np.r_[[width - 1] * intercept, nonzero_numbers].astype(np.intp)
    count = len(order)
    if not count or len(rows) < 2 * count:
        return plain
    triangle = fast_r_factor(rows.take(np.r_[order, numbers : width - 1], axis=1))
    lengths = norms(triangle[:, :count])
    triangle[:, :count] /= lengths
    inverse = triangle_inverse(triangle[:count, :count])
    condition = math.inf if inverse is None else largest_singular_value(inverse)
    if inverse is not None and condition < MAX_UNWHITENED_CONDITION:
        start, error = _starting_coefficients(triangle, inverse, len(rows))
        needless = condition < _MIN_WHITENED_CONDITION or 2 * condition**2 * error < MAX_LOSS
        if needless or count > _MAX_CHEAP_WIDTH:
            plain.start[order] = start / lengths[:, None]
            return plain
    triangle, pivots = _pivoted(triangle, count, int(intercept))
    order, lengths = order[pivots], lengths[pivots]
    rank = int(np.count_nonzero(np.abs(triangle.diagonal()[:count]) > _ROUNDING_PIVOT))
    independent = r_factor(triangle[:, np.r_[:rank, count : count + targets]])
    inverse = cast(Floats, triangle_inverse(independent[:rank, :rank]))
    start, _ = _starting_coefficients(independent, inverse, len(rows))
    plain.start[order[:rank]] = start / lengths[:rank, None]
    unwhitener = np.eye(count)
    unwhitener[:rank] = triangle[:rank, :count] * lengths
    unwhitener[:rank] /= unwhitener.diagonal()[:rank, None].copy()
    return replace(plain, order=order, unwhitener=unwhitener)


def _starting_coefficients(triangle: Floats, inverse: Floats, rows: int) -> tuple[Floats, float]:
    """Return the sample's coefficients, and an estimate of their relative error.

    What the sample cannot tell from noise is left at 0: it would be extrapolated to all the rows.
    """
    count = len(inverse)
    fitted = triangle[:count, count:]
    noise = norms(triangle[count:, count:]) / math.sqrt(rows - count)
    significant = np.abs(fitted) > _MIN_SIGNIFICANCE * noise
    start, omitted = inverse @ (fitted * significant), inverse @ np.where(significant, 0, fitted)
    error = np.hypot(norms(omitted), noise * norms(inverse.ravel()))
    size = np.maximum(norms(start), error)
    return start, float((error / np.where(size > 0, size, 1)).max())


def _pivoted(triangle: Floats, count: int, fixed: int) -> tuple[Floats, Indices]:
    """Reorder the first `count` columns by pivoted QR, and return the new triangle and the order.

    The first `fixed` columns keep their places.
    """
    _, pivots = scipy.linalg.qr(triangle[fixed:count, fixed:count], mode="r", pivoting=True)
    pivots = np.r_[:fixed, pivots + fixed].astype(np.intp)
    return r_factor(triangle[:, np.r_[pivots, count : len(triangle)]]), pivots
