"""Coordinates in which a Gram matrix loses no digits, learnt from a few rows.

Any pilot gives the same answer in exact arithmetic. A misleading one only loses digits, which
`solver.gram` notices afterwards.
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
    in_safe_range,
    largest_singular_value,
    magnitudes,
    norms,
    product,
    quick_triangle,
    triangle_inverse,
    triangle_of,
)

_MIN_SIGNIFICANCE = 4
_ROUNDING_PIVOT = 1e-13
_NEVER_WHITEN, _ALWAYS_WHITEN = 1.5, 100
_MAX_CHEAPLY_WHITENED = 48
"""On more columns, whitening costs more than the gradient pass that it may save."""
_PANELS = 4
MAX_LOSS = 4
"""The most condition² × relative step at which a Gram solve stays within a digit of QR."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """For rows z = scale·[numbers − shift, targets − shift, 1].

    The targets are replaced by their residuals at `start`. If the design is badly conditioned, the
    columns z[order] are then replaced by z[order] @ inv(`mixing`), which are nearly orthogonal.
    """

    shift: Floats
    start: Floats
    """A row for each of z's columns, and a column for each target."""
    order: Indices
    mixing: Floats
    """Upper triangular, with ones on its diagonal and nothing larger, so that it is undone with no
    loss of accuracy. Empty, like `order`, if nothing is whitened."""

    @property
    def targets(self) -> slice:
        return slice(len(self.shift) - self.start.shape[1], len(self.shift))

    @cached_property
    def whitener(self) -> Floats:
        return cast(Floats, triangle_inverse(self.mixing))

    def operations(self) -> tuple[Indices, Floats]:
        """As `TiledGram` takes them: each uses only columns that are still unchanged."""
        whitening = np.zeros((len(self.order), len(self.start)))
        whitening[:, self.order] = np.triu(self.whitener, 1).T
        changed = np.r_[self.targets, self.order[::-1]].astype(np.intp)
        return changed, np.ascontiguousarray(np.vstack([-self.start.T, whitening[::-1]]))

    def apply_to(self, rows: Floats) -> None:
        rows[:, self.targets] -= rows @ self.start
        if len(self.order):
            columns = rows.take(self.order, axis=1)
            edges = np.linspace(len(self.order), 0, _PANELS + 1).astype(int)
            for right, left in itertools.pairwise(edges):  # skips most of the triangle's zeros
                columns[:, left:right] = columns[:, :right] @ self.whitener[:right, left:right]
            rows[:] = np.hstack([rows, columns]).take(self._sources, axis=1)

    def undone(self, matrix: Floats) -> Floats:
        """From columns that were whitened to the ones they were made of. Residuals stay."""
        plain = matrix.copy()
        plain[:, self.order] = product(matrix[:, self.order], self.mixing)
        return plain

    @cached_property
    def _sources(self) -> Indices:
        sources = np.arange(len(self.start))
        sources[self.order] = len(sources) + np.arange(len(self.order))
        return sources


def fit_pilot(sample: Floats, shift: Floats, targets: int, intercept: bool) -> Pilot | None:
    """`sample` has rows [numbers, targets, scale]. None if their squares would leave the range."""
    width, numbers = len(shift) + 1, len(shift) - targets
    plain = Pilot(shift, np.zeros((width, targets)), np.empty(0, np.intp), np.empty((0, 0)))
    with np.errstate(all="ignore"):
        rows = np.column_stack([sample[:, :-1] - shift, np.ones(len(sample))]) * sample[:, -1:]
    if not in_safe_range(magnitudes(rows)):
        return None
    order = np.r_[[width - 1] * intercept, np.flatnonzero(rows[:, :numbers].any(axis=0))].astype(
        np.intp
    )
    count = len(order)
    if not count or len(rows) < 2 * count:
        return plain
    triangle = quick_triangle(rows.take(np.r_[order, numbers : width - 1], axis=1))
    lengths = norms(triangle[:, :count])
    triangle[:, :count] /= lengths
    inverse = triangle_inverse(triangle[:count, :count])
    condition = math.inf if inverse is None else largest_singular_value(inverse)
    if inverse is not None and condition < _ALWAYS_WHITEN:
        start, loss = _start(triangle, inverse, len(rows))
        needless = condition < _NEVER_WHITEN or 2 * condition**2 * loss < MAX_LOSS
        if needless or count > _MAX_CHEAPLY_WHITENED:
            plain.start[order] = start / lengths[:, None]
            return plain
    triangle, pivots = _pivoted(triangle, count, int(intercept))
    order, lengths = order[pivots], lengths[pivots]
    rank = int(np.count_nonzero(np.abs(triangle.diagonal()[:count]) > _ROUNDING_PIVOT))
    clear = triangle_of(triangle[:, np.r_[:rank, count : count + targets]])
    start, _ = _start(clear, cast(Floats, triangle_inverse(clear[:rank, :rank])), len(rows))
    plain.start[order[:rank]] = start / lengths[:rank, None]
    mixing = np.eye(count)
    mixing[:rank] = triangle[:rank, :count] * lengths
    mixing[:rank] /= mixing.diagonal()[:rank, None].copy()
    return replace(plain, order=order, mixing=mixing)


def _start(triangle: Floats, inverse: Floats, rows: int) -> tuple[Floats, float]:
    """The coefficients, and about how far they are from the exact ones, relative to those.

    What the sample cannot tell from noise is left at 0: it would be extrapolated to all the rows.
    """
    count = len(inverse)
    fitted, noise = (
        triangle[:count, count:],
        norms(triangle[count:, count:]) / math.sqrt(rows - count),
    )
    clear = np.abs(fitted) > _MIN_SIGNIFICANCE * noise
    start, doubt = inverse @ (fitted * clear), inverse @ np.where(clear, 0, fitted)
    off = np.hypot(norms(doubt), noise * norms(inverse.ravel()))
    size = np.maximum(norms(start), off)
    return start, float((off / np.where(size > 0, size, 1)).max())


def _pivoted(triangle: Floats, count: int, fixed: int) -> tuple[Floats, Indices]:
    """The first `count` columns in order of independence, though the first `fixed` stay."""
    _, pivots = scipy.linalg.qr(triangle[fixed:count, fixed:count], mode="r", pivoting=True)
    pivots = np.r_[:fixed, pivots + fixed].astype(np.intp)
    return triangle_of(triangle[:, np.r_[pivots, count : len(triangle)]]), pivots
