"""Dense matrix operations that avoid overflow, and skip the zeros of triangular matrices."""

import numpy as np
from scipy.linalg import blas, eigvalsh, lapack

from ..arrays import Floats, Indices

EPS = float(np.finfo(np.float64).eps)
_QR_BLOCK = 64
"""LAPACK's block size for QR. Wider blocks run faster products but do more arithmetic."""
_MIN_RECIPROCAL_CONDITION = 1e-9
"""Cholesky is refused below this. A lower bound would spare more QRs, and keep fewer digits."""


def magnitudes(values: Floats) -> Floats:
    """Return each column's largest absolute value, or 1 for a column of zeros, to divide it by."""
    largest = np.maximum(values.max(axis=0, initial=0.0), -values.min(axis=0, initial=0.0))
    return np.where(largest > 0, largest, 1.0)


def norms(values: Floats) -> Floats:
    """Return each column's Euclidean length, even where its squares would overflow or underflow."""
    unit = magnitudes(values)
    return unit * np.linalg.norm(values / unit, axis=0)


def largest_singular_value(matrix: Floats) -> float:
    """Return the matrix's spectral norm, which is 0 for an empty matrix."""
    if not matrix.size:
        return 0.0
    unit = magnitudes(matrix).max()
    scaled, last = matrix / unit, matrix.shape[1] - 1
    return float(unit * np.sqrt(eigvalsh(scaled.T @ scaled, subset_by_index=(last, last))[0]))


def column_major(matrix: Floats, columns: Indices) -> Floats:
    """Copy the chosen columns into Fortran order, in bands of rows that stay in cache."""
    out = np.empty((len(matrix), len(columns)), order="F")
    step = max(64, 2**15 // len(columns))
    for top in range(0, len(matrix), step):
        out[top : top + step] = matrix[top : top + step].take(columns, axis=1)
    return out


def nonzero_rows(matrix: Floats) -> Floats:
    """Return the rows that are not all zero. The R factor of a wide matrix has few of them."""
    used = matrix.any(axis=1)
    return matrix if used.all() else matrix[used]


def r_factor(matrix: Floats) -> Floats:
    """Return the square R of a QR factorisation. For a wide matrix its last rows are zero."""
    matrix = nonzero_rows(matrix)
    rows, columns = matrix.shape
    triangle = np.zeros((columns, columns))
    if matrix.size:
        factored, _, _ = lapack.dgeqrt(min(_QR_BLOCK, rows, columns), matrix)
        triangle[:rows] = np.triu(factored[:columns])
    return triangle


def triangle_inverse(triangle: Floats) -> Floats | None:
    """Return an upper triangle's inverse, or None if it is singular or the inverse overflows."""
    if not triangle.size:
        return triangle
    unit = magnitudes(triangle)  # ratios of columns in extreme units would overflow or underflow
    inverse, singular = lapack.dtrtri(triangle / unit)
    with np.errstate(over="ignore"):
        inverse /= unit[:, None]
    return None if singular or not np.isfinite(inverse).all() else inverse


def product(left: Floats, right: Floats) -> Floats:
    """Return left @ right, at half the cost if `right` is triangular.

    It uses SciPy's BLAS, as the factorisations do. NumPy has its own, and the idle threads of
    either spin for a while and slow the other tenfold.
    """
    if not left.size or not right.size:
        return left @ right
    if right.shape[0] == right.shape[1]:
        if not np.tril(right, -1).any():
            return blas.dtrmm(1.0, right, left, side=1)
        if not np.triu(right, 1).any():
            return blas.dtrmm(1.0, right, left, side=1, lower=1)
    if left.flags.c_contiguous:
        return blas.dgemm(1.0, left.T, right, trans_a=1)
    return blas.dgemm(1.0, left, right)


def fast_r_factor(rows: Floats, gram: Floats | None = None) -> Floats:
    """Return the R factor of `rows`, by Cholesky if that keeps about eight digits, or else by QR.

    `gram` is rowsᵀ·rows, if the caller has it.
    """
    with np.errstate(all="ignore"):
        triangle = cholesky_if_well_conditioned(rows.T @ rows if gram is None else gram)
    if triangle is None or rows[:, triangle.diagonal() == 0].any():  # their squares underflowed
        return r_factor(rows)
    return triangle


def cholesky_if_well_conditioned(gram: Floats) -> Floats | None:
    """Return the upper triangle R with RᵀR = gram, or None if `gram` is badly conditioned.

    It is also None if the columns' lengths are out of the safe range, or are all zero. A column of
    zeros among others gets a row and a column of zeros.
    """
    used = np.flatnonzero(gram.diagonal())
    lengths = np.sqrt(gram.diagonal()[used])
    if not len(used) or not in_safe_range(lengths):
        return None
    scaled = (gram if len(used) == len(gram) else gram[np.ix_(used, used)]) / lengths
    scaled /= lengths[:, None]
    size = np.abs(scaled).sum(axis=0).max()
    root, failed = lapack.dpotrf(scaled.T, overwrite_a=True)
    if failed or lapack.dpocon(root, size)[0] < _MIN_RECIPROCAL_CONDITION:
        return None
    root *= lengths
    if len(used) == len(gram):
        return root
    triangle = np.zeros_like(gram)
    triangle[np.ix_(used, used)] = root
    return triangle


def in_safe_range(lengths: Floats) -> bool:
    """Return whether columns of these lengths can be multiplied with no overflow or underflow."""
    return bool(((lengths == 0) | ((lengths > 1e-100) & (lengths < 1e100))).all())
