"""Dense building blocks that neither overflow nor waste work on triangles."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

Floats = NDArray[np.float64]
EPS = float(np.finfo(np.float64).eps)
_QR_BLOCK = 64


def magnitudes(values: Floats) -> Floats:
    """Each column's largest absolute value, or 1 if it has none: safe to divide by."""
    largest = np.maximum(values.max(axis=0, initial=0.0), -values.min(axis=0, initial=0.0))
    return np.where(largest > 0, largest, 1.0)


def norms(values: Floats) -> Floats:
    """Each column's length, even where its squares are out of range."""
    unit = magnitudes(values)
    return unit * np.linalg.norm(values / unit, axis=0)


def triangle_of(matrix: Floats) -> Floats:
    """The square R of a QR factorisation. A wide matrix gets zero rows."""
    rows, columns = matrix.shape
    triangle = np.zeros((columns, columns))
    if matrix.size:
        factored, _, _ = lapack.dgeqrt(min(_QR_BLOCK, rows, columns), matrix)
        triangle[:rows] = np.triu(factored[:columns])
    return triangle


def triangle_inverse(triangle: Floats) -> Floats | None:
    """None if it is singular, or as good as."""
    if not triangle.size:
        return triangle
    unit = magnitudes(triangle)  # ratios of columns in extreme units would leave the range
    inverse, singular = lapack.dtrtri(triangle / unit)
    with np.errstate(over="ignore"):
        inverse /= unit[:, None]
    return None if singular or not np.isfinite(inverse).all() else inverse


def product(left: Floats, right: Floats) -> Floats:
    """left @ right, at half the cost where `right` is triangular."""
    if left.size and right.shape[0] == right.shape[1]:
        if not np.tril(right, -1).any():
            return blas.dtrmm(1.0, right, left, side=1)
        if not np.triu(right, 1).any():
            return blas.dtrmm(1.0, right, left, side=1, lower=1)
    return left @ right
