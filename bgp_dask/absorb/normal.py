"""Solving DᵀD·Γ = DᵀZ, which is sparse, singular and often badly conditioned.

The largest effect's block is diagonal, so it is eliminated exactly. So are later levels with few
neighbours, which undoes the chains and trees that conjugate gradients are slow on. What is left is
factored if it is small, and is otherwise well enough connected to iterate on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.sparse import block_array, csr_array, diags_array, hstack

from ..arrays import Floats, Mask
from .graph import Pairs

_NULL_PIVOT = 1e-12
"""A level with a smaller share of its weight left adds nothing to the others."""
_MAX_DENSE = 1200
_MAX_HUBS, _MIN_HUB_DEGREE = 256, 64
_MAX_FILL, _MAX_WORK, _ALWAYS_AFFORDABLE = 8, 64, 2**22
_MAX_NEIGHBOURS, _MIN_SHARE = 4, 0.02
_TOLERANCE, _ACCEPTABLE, _REBOUND = 1e-13, 1e-10, 1e3
_MAX_ITERATIONS = 20_000
_DENSE_ROWS = 2**13


@dataclass(frozen=True, eq=False)
class Projection:
    by_effect: list[Floats]
    converged: bool


def project(
    weights: Sequence[Floats],
    pairs: Pairs,
    sums: Sequence[Floats],
    pinned: Sequence[Mask],
    lengths: Floats,
) -> Projection:
    """Γ, with zero for each `pinned` level. `lengths` are those of Z's columns."""
    first = max(range(len(weights)), key=lambda j: len(weights[j]))
    inverse = np.where(pinned[first], 0.0, 1 / weights[first])
    if not (others := [j for j in range(len(weights)) if j != first]):
        return Projection([inverse[:, None] * sums[first]], True)

    def block(a: int, b: int) -> csr_array:
        if a == b:
            return diags_array(weights[a], format="csr")
        return pairs[a, b] if a < b else pairs[b, a].T.tocsr()

    beside = block(first, others[0])
    if len(others) > 1:
        beside = hstack([block(first, j) for j in others], format="csr")
    rest = block_array([[block(a, b) for b in others] for a in others], format="csr")
    full, right = rest.diagonal(), np.vstack([sums[j] for j in others])
    right = right - beside.T @ (inverse[:, None] * sums[first])
    free = ~np.concatenate([pinned[j] for j in others])
    if _is_affordable(beside):
        solved, converged = _solve(rest - _through(beside, inverse), right, full, free, lengths)
    else:
        diagonal = full - beside.power(2).T @ inverse
        solved, converged = _iterate(
            lambda v: rest @ v - beside.T @ (inverse[:, None] * (beside @ v)),
            right,
            np.where(free & (diagonal > _NULL_PIVOT * full), diagonal, np.inf),
            lengths,
        )
    by_effect = np.split(solved, np.cumsum([len(weights[j]) for j in others])[:-1])
    by_effect.insert(first, inverse[:, None] * (sums[first] - beside @ solved))
    return Projection(by_effect, converged)


def _hubs(degrees: np.ndarray) -> Mask:
    """The few levels, such as years, that nearly all others touch. They fill in little."""
    least = np.sort(degrees)[-_MAX_HUBS - 1] if len(degrees) > _MAX_HUBS else 0
    return np.asarray(degrees > max(least, _MIN_HUB_DEGREE))


def _neighbours(matrix: csr_array, counted: Mask) -> Floats:
    """For each row, its entries in the `counted` columns."""
    pattern = csr_array(
        (np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr), matrix.shape
    )
    return np.asarray(pattern @ counted.astype(np.float32), np.float64)


def _is_dense(beside: csr_array) -> bool:
    rows, columns = beside.shape
    return columns <= _MAX_DENSE and rows * columns <= 16 * beside.nnz


def _is_affordable(beside: csr_array) -> bool:
    """Whether eliminating its rows takes no more time and memory than a few iterations."""
    degrees = np.diff(beside.indptr).astype(np.float64)
    if _is_dense(beside) or degrees @ degrees <= _ALWAYS_AFFORDABLE:
        return True
    ordinary = _neighbours(beside, ~_hubs(np.bincount(beside.indices, minlength=beside.shape[1])))
    fill = min(ordinary @ ordinary, beside.shape[1] ** 2)
    return bool(fill <= _MAX_FILL * beside.nnz and degrees @ degrees <= _MAX_WORK * beside.nnz)


def _through(beside: csr_array, inverse: Floats) -> csr_array:
    """Bᵀ·diag(inverse)·B."""
    if not _is_dense(beside):
        return (beside.T.tocsr() @ (diags_array(inverse) @ beside)).tocsr()
    total = np.zeros((beside.shape[1],) * 2)
    for top in range(0, beside.shape[0], _DENSE_ROWS):
        some = slice(top, top + _DENSE_ROWS)
        rows = beside[some].toarray() * np.sqrt(inverse[some, None])
        total += rows.T @ rows
    return csr_array(total)


def _solve(
    matrix: csr_array, right: Floats, full: Floats, free: Mask, lengths: Floats
) -> tuple[Floats, bool]:
    """`full` is the diagonal before anything was eliminated."""
    solved, steps = np.zeros_like(right), []
    places, rng = np.arange(len(right)), np.random.default_rng(0)
    while True:
        free = free & (matrix.diagonal() > _NULL_PIVOT * full[places])
        matrix, right, places = matrix[free][:, free], right[free], places[free]
        if len(places) <= _MAX_DENSE:
            solved[places], converged = _factored(matrix.toarray(), right, full[places]), True
            break
        chosen = _apart(matrix, rng)
        if chosen.mean() < _MIN_SHARE:
            solved[places], converged = _iterate(
                matrix.__matmul__, right, matrix.diagonal(), lengths
            )
            break
        inverse, beside = 1 / matrix.diagonal()[chosen], matrix[chosen][:, ~chosen]
        alone = inverse[:, None] * right[chosen]
        steps.append((places[chosen], places[~chosen], alone, inverse, beside))
        matrix = matrix[~chosen][:, ~chosen] - _through(beside, inverse)
        right, places = right[~chosen] - beside.T @ alone, places[~chosen]
        free = np.ones(len(places), bool)
    for own, others, alone, inverse, beside in reversed(steps):
        solved[own] = alone - inverse[:, None] * (beside @ solved[others])
    return solved, converged


def _apart(matrix: csr_array, rng: np.random.Generator) -> Mask:
    """Levels with few neighbours, no two of which touch."""
    hubs = _hubs(np.diff(matrix.indptr))
    neighbours = _neighbours(matrix, ~hubs) - 1
    ranks = np.where(hubs | (neighbours > _MAX_NEIGHBOURS), np.inf, neighbours)
    ranks += rng.permutation(len(ranks)) / len(ranks)
    lowest = np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1])
    return np.asarray((ranks == lowest) & np.isfinite(ranks))


def _factored(matrix: Floats, right: Floats, full: Floats) -> Floats:
    solved, unit = np.zeros_like(right), np.sqrt(full)[:, None]
    if len(matrix):
        factor, pivots, rank, _ = lapack.dpstrf(matrix / unit / unit.T, _NULL_PIVOT)
        kept = pivots[:rank] - 1
        solved[kept] = scipy.linalg.cho_solve((factor[:rank, :rank], False), (right / unit)[kept])
    return solved / unit


def _iterate(
    times: Callable[[Floats], Floats], right: Floats, diagonal: Floats, lengths: Floats
) -> tuple[Floats, bool]:
    """Conjugate gradients, for all the columns at once. An infinite `diagonal` pins a level.

    On a singular matrix, rounding makes the residual rebound once it is tiny. A column stops then,
    with the best that it had.
    """
    unit = np.where(lengths > 0, lengths, 1.0)
    best, left = np.zeros_like(right), right / unit
    solved, direction = np.zeros_like(right), left / diagonal[:, None]
    squares = np.einsum("ij,ij->j", left, direction)
    least, going = squares.copy(), np.arange(len(unit))
    for _ in range(_MAX_ITERATIONS):
        rebounds = (least[going] < _ACCEPTABLE**2) & (squares > _REBOUND * least[going])
        if not (on := (squares > _TOLERANCE**2) & ~rebounds).all():
            going, squares = going[on], squares[on]
            solved, left, direction = (
                np.ascontiguousarray(a[:, on]) for a in (solved, left, direction)
            )
        if not len(going):
            break
        image = times(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        step = squares / np.where(curvature > 0, curvature, np.inf)
        solved += step * direction
        left -= step * image
        np.divide(left, diagonal[:, None], out=image)
        earlier, squares = squares, np.einsum("ij,ij->j", left, image) * (curvature > 0)
        direction *= squares / earlier
        direction += image
        if (better := (squares < least[going]) & (curvature > 0)).any():
            best[:, going[better]], least[going[better]] = solved[:, better], squares[better]
    return best * unit, bool((least < _ACCEPTABLE**2).all())
