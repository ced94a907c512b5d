"""Sandwich covariances, with fixest's corrections for small samples.

Each takes scores that have been multiplied by the bread, so that a row is one observation's or one
cluster's pull on the coefficients.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats

_ROUNDING = 1e-10


def robust(squares: Floats, rows: int, parameters: float, kind: str) -> Floats:
    """`squares` is the pulls' Gram matrix."""
    if rows <= parameters:
        return squares * math.nan
    return squares * (rows / (rows - parameters) if kind == "HC1" else 1.0)


def clustered(squares: Sequence[Floats], clusters: int, rows: int, parameters: float) -> Floats:
    """`squares` are for one way, or for two and their intersection. `clusters` is the fewer."""
    total = squares[0] if len(squares) == 1 else squares[0] + squares[1] - squares[2]
    if rows <= parameters or clusters < 2:
        return total * math.nan
    return total * (rows - 1) / (rows - parameters) * clusters / (clusters - 1)


def clipped(covariance: Floats) -> Floats | None:
    """With its negative eigenvalues set to zero. None if it has none."""
    if not covariance.size or not np.isfinite(covariance).all():
        return None
    unit = np.sqrt(np.abs(covariance.diagonal()))
    unit[unit == 0] = 1
    if np.linalg.eigvalsh(covariance / unit / unit[:, None])[0] > -_ROUNDING:
        return None
    order = np.argsort(-unit)  # a graded matrix keeps its small eigenvalues this way round
    values, vectors = np.linalg.eigh(covariance[np.ix_(order, order)])
    root = vectors[np.argsort(order)] * np.sqrt(values.clip(0))
    return np.asarray(root @ root.T)
