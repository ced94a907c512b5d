"""The solver for the absorbed effects' normal equations, DᵀD·Γ = DᵀZ.

D has a dummy for each level of each effect, Z holds the columns to be demeaned, and Γ their
coefficients on the dummies. DᵀD is sparse, singular and often badly conditioned.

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
"""Up to this many levels are solved by dense Cholesky, which is exact but takes cubic time."""
_MAX_HUBS, _MIN_HUB_DEGREE = 256, 64
"""A hub is one of the `_MAX_HUBS` best-connected levels, with over `_MIN_HUB_DEGREE` entries."""
_ALWAYS_AFFORDABLE = 2**22
"""A Schur complement that takes at most this many multiplications is always formed."""
_MAX_FILL, _MAX_WORK = 8, 64
"""The entries and multiplications that a Schur complement may take for each entry eliminated.

Higher limits spend more memory and time on elimination, to save iterations.
"""
_MIN_SHARE = 0.02
"""Elimination gives way to iteration when a round would remove less than this share of levels."""
_MAX_NEIGHBOURS = 4
"""A level with more neighbours, hubs aside, is not eliminated, as it would fill the matrix in."""
_TOLERANCE, _MAX_RESIDUAL = 1e-13, 1e-10
"""The relative residuals at which conjugate gradients stop, and at which they have converged."""
_MAX_REBOUND = 1e3
"""A column that has converged stops if its squared residual grows again by this factor."""
_MAX_ITERATIONS = 20_000
"""Conjugate gradients give up after this many, and the fit warns that it did not converge."""
_DENSE_ROWS = 2**13
"""Sparse rows are made dense this many at a time. More take more memory, and fewer calls."""


@dataclass(frozen=True, eq=False)
class EffectCoefficients:
    """The coefficients Γ, as a matrix for each effect, and whether the solver converged."""

    by_effect: list[Floats]
    converged: bool


def solve_effects(
    weights: Sequence[Floats],
    pairs: Pairs,
    sums: Sequence[Floats],
    pinned: Sequence[Mask],
    lengths: Floats,
) -> EffectCoefficients:
    """Solve DᵀD·Γ = DᵀZ, holding Γ at zero for each `pinned` level.

    For each effect, `weights` is its diagonal of DᵀD and `sums` its rows of DᵀZ. `pairs` has the
    other blocks of DᵀD. `lengths` are the norms of Z's columns, which scale the tolerance.

    With the largest effect first, DᵀD = [[W, B], [Bᵀ, C]] for a diagonal W. The other effects are
    solved with the Schur complement C − BᵀW⁻¹B, which is formed only if that is affordable.
    """
    first = max(range(len(weights)), key=lambda j: len(weights[j]))
    inverse = np.where(pinned[first], 0.0, 1 / weights[first])
    if not (others := [j for j in range(len(weights)) if j != first]):
        return EffectCoefficients([inverse[:, None] * sums[first]], True)

    def block(a: int, b: int) -> csr_array:
        if a == b:
            return diags_array(weights[a], format="csr")
        return pairs[a, b] if a < b else pairs[b, a].T.tocsr()

    coupling = block(first, others[0])
    if len(others) > 1:
        coupling = hstack([block(first, j) for j in others], format="csr")
    rest = block_array([[block(a, b) for b in others] for a in others], format="csr")
    full_diagonal, rhs = rest.diagonal(), np.vstack([sums[j] for j in others])
    rhs = rhs - coupling.T @ (inverse[:, None] * sums[first])
    free = ~np.concatenate([pinned[j] for j in others])
    if _is_affordable(coupling):
        solved, converged = _solve_by_elimination(
            rest - _schur_term(coupling, inverse), rhs, full_diagonal, free, lengths
        )
    else:
        diagonal = full_diagonal - coupling.power(2).T @ inverse
        solved, converged = _conjugate_gradients(
            lambda v: rest @ v - coupling.T @ (inverse[:, None] * (coupling @ v)),
            rhs,
            np.where(free & (diagonal > _NULL_PIVOT * full_diagonal), diagonal, np.inf),
            lengths,
        )
    by_effect = np.split(solved, np.cumsum([len(weights[j]) for j in others])[:-1])
    by_effect.insert(first, inverse[:, None] * (sums[first] - coupling @ solved))
    return EffectCoefficients(by_effect, converged)


def _hubs(degrees: np.ndarray) -> Mask:
    """Return a mask of the few levels, such as years, that touch very many others.

    They are left out of estimates of fill-in, since being few they add little.
    """
    least = np.sort(degrees)[-_MAX_HUBS - 1] if len(degrees) > _MAX_HUBS else 0
    return np.asarray(degrees > max(least, _MIN_HUB_DEGREE))


def _count_neighbours(matrix: csr_array, counted: Mask) -> Floats:
    """Return each row's number of entries in the `counted` columns."""
    pattern = csr_array(
        (np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr), matrix.shape
    )
    return np.asarray(pattern @ counted.astype(np.float32), np.float64)


def _is_dense(coupling: csr_array) -> bool:
    rows, columns = coupling.shape
    return columns <= _MAX_DENSE and rows * columns <= 16 * coupling.nnz


def _is_affordable(coupling: csr_array) -> bool:
    """Return whether forming the Schur complement costs no more than a few iterations."""
    degrees = np.diff(coupling.indptr).astype(np.float64)
    if _is_dense(coupling) or degrees @ degrees <= _ALWAYS_AFFORDABLE:
        return True
    hubs = _hubs(np.bincount(coupling.indices, minlength=coupling.shape[1]))
    ordinary = _count_neighbours(coupling, ~hubs)
    fill = min(ordinary @ ordinary, coupling.shape[1] ** 2)
    return bool(fill <= _MAX_FILL * coupling.nnz and degrees @ degrees <= _MAX_WORK * coupling.nnz)


def _schur_term(coupling: csr_array, inverse: Floats) -> csr_array:
    """Return Bᵀ·diag(inverse)·B, where B is `coupling`."""
    if not _is_dense(coupling):
        return (coupling.T.tocsr() @ (diags_array(inverse) @ coupling)).tocsr()
    total = np.zeros((coupling.shape[1],) * 2)
    for top in range(0, coupling.shape[0], _DENSE_ROWS):
        some = slice(top, top + _DENSE_ROWS)
        rows = coupling[some].toarray() * np.sqrt(inverse[some, None])
        total += rows.T @ rows
    return csr_array(total)


def _solve_by_elimination(
    matrix: csr_array, rhs: Floats, full_diagonal: Floats, free: Mask, lengths: Floats
) -> tuple[Floats, bool]:
    """Solve by eliminating sparse levels in rounds, and also return whether that converged.

    `full_diagonal` is the diagonal before anything was eliminated.
    """
    solved, steps = np.zeros_like(rhs), []
    places, rng = np.arange(len(rhs)), np.random.default_rng(0)
    while True:
        free = free & (matrix.diagonal() > _NULL_PIVOT * full_diagonal[places])
        matrix, rhs, places = matrix[free][:, free], rhs[free], places[free]
        if len(places) <= _MAX_DENSE:
            solved[places] = _solve_dense(matrix.toarray(), rhs, full_diagonal[places])
            converged = True
            break
        chosen = _independent_set(matrix, rng)
        if chosen.mean() < _MIN_SHARE:
            solved[places], converged = _conjugate_gradients(
                matrix.__matmul__, rhs, matrix.diagonal(), lengths
            )
            break
        inverse, coupling = 1 / matrix.diagonal()[chosen], matrix[chosen][:, ~chosen]
        alone = inverse[:, None] * rhs[chosen]
        steps.append((places[chosen], places[~chosen], alone, inverse, coupling))
        matrix = matrix[~chosen][:, ~chosen] - _schur_term(coupling, inverse)
        rhs, places = rhs[~chosen] - coupling.T @ alone, places[~chosen]
        free = np.ones(len(places), bool)
    for own, others, alone, inverse, coupling in reversed(steps):
        solved[own] = alone - inverse[:, None] * (coupling @ solved[others])
    return solved, converged


def _independent_set(matrix: csr_array, rng: np.random.Generator) -> Mask:
    """Return a mask of levels that have few neighbours, and of which no two are neighbours."""
    hubs = _hubs(np.diff(matrix.indptr))
    neighbours = _count_neighbours(matrix, ~hubs) - 1
    ranks = np.where(hubs | (neighbours > _MAX_NEIGHBOURS), np.inf, neighbours)
    ranks += rng.permutation(len(ranks)) / len(ranks)
    lowest = np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1])
    return np.asarray((ranks == lowest) & np.isfinite(ranks))


def _solve_dense(matrix: Floats, rhs: Floats, full_diagonal: Floats) -> Floats:
    """Solve by pivoted Cholesky, giving zero to the levels that depend on others."""
    solved, unit = np.zeros_like(rhs), np.sqrt(full_diagonal)[:, None]
    if len(matrix):
        factor, pivots, rank, _ = lapack.dpstrf(matrix / unit / unit.T, _NULL_PIVOT)
        kept = pivots[:rank] - 1
        solved[kept] = scipy.linalg.cho_solve((factor[:rank, :rank], False), (rhs / unit)[kept])
    return solved / unit


def _conjugate_gradients(
    times: Callable[[Floats], Floats], rhs: Floats, diagonal: Floats, lengths: Floats
) -> tuple[Floats, bool]:
    """Solve for all the columns at once by conjugate gradients, and say whether they converged.

    `times` multiplies by the matrix. `diagonal` is the preconditioner, in which an infinite entry
    holds a level at zero. On a singular matrix, rounding makes the residual grow again once it is
    tiny. That column then stops, with the best solution that it had.
    """
    unit = np.where(lengths > 0, lengths, 1.0)
    best, residual = np.zeros_like(rhs), rhs / unit
    solved, direction = np.zeros_like(rhs), residual / diagonal[:, None]
    squares = np.einsum("ij,ij->j", residual, direction)
    least, active = squares.copy(), np.arange(len(unit))
    for _ in range(_MAX_ITERATIONS):
        rebounds = (least[active] < _MAX_RESIDUAL**2) & (squares > _MAX_REBOUND * least[active])
        if not (on := (squares > _TOLERANCE**2) & ~rebounds).all():
            active, squares = active[on], squares[on]
            solved, residual, direction = (
                np.ascontiguousarray(a[:, on]) for a in (solved, residual, direction)
            )
        if not len(active):
            break
        image = times(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        step = squares / np.where(curvature > 0, curvature, np.inf)
        solved += step * direction
        residual -= step * image
        np.divide(residual, diagonal[:, None], out=image)
        earlier, squares = squares, np.einsum("ij,ij->j", residual, image) * (curvature > 0)
        direction *= squares / earlier
        direction += image
        if (better := (squares < least[active]) & (curvature > 0)).any():
            best[:, active[better]], least[active[better]] = solved[:, better], squares[better]
    return best * unit, bool((least < _MAX_RESIDUAL**2).all())
