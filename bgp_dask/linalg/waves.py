"""The algebra of the progressive method, which joins sketched Hessians to exact gradients.

Columns are in the solver's order throughout. docs/method.md derives the method.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Floats
from .columns import ColumnOrder
from .factor import Factor
from .least_squares import MAX_ROWS_PER_TASK, solve_triangle
from .matrices import cholesky_if_well_conditioned, magnitudes, norms, product, r_factor
from .solution import Solution

_DAMPING = 1e-10
"""The share added to the Hessian's diagonal, so that a step exists at any rank."""
_PROBES = 8
"""The number of random vectors that estimate a sketch's leverage. More are slower but surer."""


@dataclass(frozen=True, eq=False)
class WavePart:
    """A quadratic model of some rows' squared residuals, around the coefficients `at`."""

    root: Floats
    """The R factor of the rows' sketch, with the residuals at `at` in place of the targets."""
    at: Floats
    gradient: Floats
    """The exact Aᵀr, for these rows A and their residuals r at `at`."""
    squares: Floats
    """The exact sum of the squared residuals at `at`."""
    share: float
    """The share of all the rows that this part has."""
    sketch_rows: float = math.inf
    """The number of rows in the sketch, or infinity if the rows themselves were factored."""

    @property
    def features(self) -> Floats:
        return self.root[:, : len(self.at)]

    def moved(self, x: Floats) -> Floats:
        """Return R·(x − at), the sketched change in the fitted values."""
        return self.features @ (x - self.at)

    def gradient_at(self, x: Floats) -> Floats:
        """Return the estimate of Aᵀr at the coefficients x."""
        if math.isinf(self.sketch_rows):
            return self.features.T @ (self.root[:, len(x) :] - self.moved(x))
        return self.gradient - self.features.T @ self.moved(x)

    def squares_at(self, x: Floats) -> Floats:
        """Return the estimate of the sum of squared residuals at the coefficients x.

        With δ = x − at, that sum is ‖r − Aδ‖² = ‖r‖² − 2δᵀAᵀr + ‖Aδ‖². The sketch gives either the
        left side or the last term. It errs in proportion to each, so the smaller is used.
        """
        moved = self.moved(x)
        step = np.square(moved).sum(0)
        direct = np.square(self.root[:, len(x) :] - moved).sum(0)
        stepped = self.squares - 2 * (self.gradient * (x - self.at)).sum(axis=0) + step
        return np.where((step < direct) & math.isfinite(self.sketch_rows), np.abs(stepped), direct)


class _DirectionTerms(NamedTuple):
    """The terms of the sketch error that depend on its directions alone, and so can be reused."""

    directions: Floats
    """H⁻¹a for the Hessian H and each direction a, divided by that direction's `unit`."""
    unit: Floats
    squares: Floats
    """‖Rⱼ·H⁻¹a‖², with a row for each sketch's root Rⱼ and a column for each direction."""


@dataclass(frozen=True, eq=False)
class WaveModel:
    """The sketch error of a progressive solution x.

    Each sketch errs in proportion to the distance from the point xⱼ at which its gradient was
    taken. For a direction a, the Hessian H, and each sketch's root Rⱼ and weight wⱼ,

        variance = Σⱼ wⱼ·(‖uⱼ‖²·‖vⱼ‖² + (uⱼ·vⱼ)²),  where uⱼ = Rⱼ·H⁻¹a and vⱼ = Rⱼ·(x − xⱼ).
    """

    factor: Factor
    roots: Sequence[Floats]
    """The kept columns of each sketch's R factor."""
    weights: Floats
    """Each sketch's relative variance, which is about 1/m for m rows."""
    moves: Sequence[Floats]
    """Each sketch's Rⱼ·(x − xⱼ)."""
    degrees_of_freedom: float
    coefficients: _DirectionTerms
    """The terms for the directions of the intercept and the slopes."""

    @classmethod
    def of(
        cls,
        factor: Factor,
        roots: Sequence[Floats],
        weights: Floats,
        moves: Sequence[Floats],
        freedom: float,
    ) -> "WaveModel":
        """Return the model, with the terms for the coefficients' own errors computed once."""
        terms = _direction_terms(factor, roots, factor.coefficient_map)
        return cls(factor, roots, weights, moves, freedom, terms)

    def std(self, whitened: Floats) -> Floats:
        """Return the error's standard deviation for each direction (row) and target (column)."""
        known = whitened is self.factor.coefficient_map
        directions, unit, squares = (
            self.coefficients if known else _direction_terms(self.factor, self.roots, whitened)
        )
        lengths = np.array([np.square(move).sum(axis=0) for move in self.moves])
        variances = squares.T @ (self.weights[:, None] * lengths)
        for root, weight, move in zip(self.roots, self.weights, self.moves, strict=True):
            variances += weight * (directions.T @ (root.T @ move)) ** 2
        return np.sqrt(variances) * unit[:, None]


def _direction_terms(factor: Factor, roots: Sequence[Floats], whitened: Floats) -> _DirectionTerms:
    unit = magnitudes(whitened)
    directions = np.asfortranarray(product(factor.inverse, whitened / unit))
    squares = np.empty((len(roots), len(unit)))
    for root, own in zip(roots, squares, strict=True):
        square = root.shape[0] == root.shape[1]
        sketched = blas.dtrmm(1.0, root, directions) if square else product(root, directions)
        own[:] = np.einsum("ij,ij->j", sketched, sketched)
    return _DirectionTerms(directions, unit, squares)


class Waves:
    """The parts that have been read so far, and the estimate at which to read the next ones."""

    def __init__(self, columns: ColumnOrder, ridge: float) -> None:
        self._columns, self._ridge = columns, ridge
        self._parts: list[WavePart] = []
        self._hessian = np.zeros((columns.unknowns,) * 2)
        self._penalty = ridge * (np.arange(columns.unknowns) >= columns.slopes.start)
        self.estimate = np.zeros((columns.unknowns, columns.targets))

    def add(self, part: WavePart, hessian: Floats) -> None:
        """Add a part, whose AᵀA is estimated by `hessian`."""
        self._parts.append(part)
        self._hessian += hessian

    def step(self) -> None:
        """Move the estimate by one Newton step on the parts so far.

        Any estimate will do here, so damping takes the place of a decision on the rank.
        """
        penalty = self._penalty * sum(part.share for part in self._parts)
        gradient = self._gradient_at(self.estimate) - penalty[:, None] * self.estimate
        diagonal = self._hessian.diagonal() + penalty
        damped = self._hessian.copy()
        np.fill_diagonal(damped, np.where(diagonal > 0, diagonal * (1 + _DAMPING), 1.0))
        _, step, failed = lapack.dposv(damped.T, gradient, overwrite_a=True)
        if not failed:
            self.estimate = self.estimate + step  # a new array, as the parts keep the old one

    def solved(self, n_rows: int, pool_size: int, total_norms: Floats) -> tuple[Solution, Floats]:
        """Return the solution, and a small square matrix that can stand in for the data's rows.

        Least squares on that matrix has the same solution. Its columns are in the data's order.
        """
        columns, parts = self._columns, self._parts
        root = cholesky_if_well_conditioned(self._hessian)
        if root is None:
            root = r_factor(np.vstack([part.features for part in parts]))
        in_data_order = np.argsort(columns.order)
        sketched = [part for part in parts if math.isfinite(part.sketch_rows)]
        longest_sum = min(n_rows, MAX_ROWS_PER_TASK) / sketched[0].sketch_rows
        triangle = np.zeros((len(in_data_order),) * 2)
        triangle[: len(root)] = np.hstack([root, root @ self.estimate])
        solution = solve_triangle(triangle, columns, n_rows, longest_sum, self._ridge)
        kept, inverse = solution.factor.kept, solution.factor.inverse
        x = np.zeros_like(self.estimate)
        x[kept] = solution.kept_coefficients
        gradient = self._gradient_at(x) - self._penalty[:, None] * x
        x[kept] += inverse @ (inverse.T @ gradient[kept])
        residual_norms = np.sqrt(sum(part.squares_at(x) for part in parts))
        roots = [
            p.features[: len(x)] if len(kept) == len(x) else p.features[:, kept] for p in sketched
        ]
        # A sketch loses a degree of freedom for each direction that it alone determines.
        probes = inverse @ np.random.RandomState(0).choice([-1.0, 1.0], (len(kept), _PROBES))
        leverages = [min(len(kept), np.square(r @ probes).sum() / _PROBES) for r in roots]
        freedom = np.array([p.sketch_rows for p in sketched]) - leverages
        moves = [p.moved(x)[: len(r)] for p, r in zip(sketched, roots, strict=True)]
        targets = np.arange(len(x), len(triangle))
        triangle[: len(x), targets], triangle[targets, targets] = root @ x, residual_norms
        factor = replace(solution.factor, column_norms=norms(triangle))
        error_model = WaveModel.of(
            factor, roots, (1 + 1 / pool_size) / freedom, moves, freedom.min()
        )
        solution = replace(
            solution,
            kept_coefficients=x[kept],
            residual_norms=residual_norms,
            total_norms=total_norms,
            error_model=error_model,
            eps=None,
            sketch_rows=round(1 / sum(p.share**2 / p.sketch_rows for p in sketched)),
            factor=factor,
        )
        return solution, triangle[:, in_data_order]

    def _gradient_at(self, x: Floats) -> Floats:
        return np.sum([part.gradient_at(x) for part in self._parts], axis=0)
