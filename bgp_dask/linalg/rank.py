"""Finding the columns that are linear combinations of others, to within rounding."""

import numpy as np
import scipy.linalg

from ..arrays import Floats, Indices
from .columns import ColumnOrder
from .matrices import EPS, nonzero_rows, norms, r_factor, triangle_inverse

_ARITHMETIC_ULPS = 128
"""The rounding allowed for in factoring a column, in units of the last place.

More would drop columns that barely differ, and fewer would keep ones that differ by rounding.
"""


def rounding_noise(triangle: Floats, columns: ColumnOrder, longest_sum: float) -> Floats:
    """Return, for each unknown's column, the length of a change that rounding could explain.

        noise = ε·(_ARITHMETIC_ULPS + √longest_sum)·‖shifted column‖ + ε/2·‖stored column‖

    Here ε is the machine epsilon. The first term is our own arithmetic. The second is the rounding
    of the stored values, which a shift does not remove. Measuring each column against its own noise
    makes the rank independent of units.
    """
    shifted = triangle[:, : columns.unknowns]
    stored = shifted
    if columns.intercept:
        stored = shifted + np.outer(shifted[:, 0], np.r_[0.0, columns.feature_shift])
    ulps = _ARITHMETIC_ULPS + np.sqrt(longest_sum)
    noise = EPS * ulps * norms(shifted) + EPS / 2 * norms(stored)
    return np.where(noise > 0, noise, np.finfo(np.float64).tiny)


def independent_columns(triangle: Floats, noise: Floats, columns: ColumnOrder) -> Indices:
    """Return a largest set of the unknowns' columns that are independent beyond their `noise`.

    The rank is the number of singular values above 1, once each centred column is divided by its
    noise. The intercept's column is always kept.
    """
    slopes = columns.slopes
    centred = triangle[slopes, slopes] / noise[slopes]
    inverse = triangle_inverse(centred)
    if inverse is not None and scipy.linalg.norm(inverse.ravel()) < 1:  # spares the SVD
        return np.arange(columns.unknowns)
    centred = nonzero_rows(centred)
    rank = np.count_nonzero(scipy.linalg.svdvals(centred) > 1)
    _, pivots = scipy.linalg.qr(centred, mode="r", pivoting=True)
    return np.r_[np.arange(slopes.start), np.sort(pivots[:rank]) + slopes.start].astype(np.intp)


def null_vectors(
    triangle: Floats, noise: Floats, kept: Indices, inverse: Floats, columns: ColumnOrder
) -> Floats:
    """Return, for each dropped column, the combination of it and kept columns that is zero.

    Entries that rounding could explain are made exactly zero. Left in, they would bring in
    unrelated columns, and be magnified by those columns' units in the minimum-norm solution.
    """
    dropped = np.setdiff1d(np.arange(columns.unknowns), kept)
    null = np.zeros((columns.unknowns, len(dropped)))
    if not len(dropped):
        return null
    null[dropped, np.arange(len(dropped))] = 1.0
    null[kept] = -_regress(triangle, kept, dropped)
    sensitivity = norms(inverse.T)
    for vector, column in zip(null.T, dropped, strict=True):
        level = norms(noise * vector)
        significant = (np.abs(vector[kept]) > sensitivity * level) | (kept < columns.slopes.start)
        if significant.all():
            continue
        sparse = np.zeros_like(vector)
        sparse[column] = 1.0
        sparse[kept[significant]] = -_regress(triangle, kept[significant], np.array([column]))[:, 0]
        if norms(triangle[:, : columns.unknowns] @ sparse) <= 2 * level:
            vector[:] = sparse
    return null


def _regress(triangle: Floats, predictors: Indices, responses: Indices) -> Floats:
    """Return the least-squares coefficients of some of the triangle's columns on others."""
    count = len(predictors)
    if not count:
        return np.zeros((0, len(responses)))
    small = r_factor(triangle[:, np.r_[predictors, responses]])
    return scipy.linalg.solve_triangular(small[:count, :count], small[:count, count:])
