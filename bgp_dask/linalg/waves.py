"""The progressive route's algebra: sketched Hessians, exact gradients. See docs/method.md.

Everything here has the solver's order of columns.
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
_PROBES = 8


@dataclass(frozen=True, eq=False)
class WavePart:
    """What is known of some of the rows."""

    root: Floats
    """The R factor of their sketch, with the residuals at `at` in place of the targets."""
    at: Floats
    gradient: Floats
    squares: Floats
    """Of the residuals at `at`. These and the gradient are exact."""
    share: float
    """Of the rows."""
    sketch_rows: float = math.inf
    """Infinite if the root is the rows' own."""

    @property
    def features(self) -> Floats:
        return self.root[:, : len(self.at)]

    def moved(self, x: Floats) -> Floats:
        return self.features @ (x - self.at)

    def gradient_at(self, x: Floats) -> Floats:
        if math.isinf(self.sketch_rows):
            return self.features.T @ (self.root[:, len(x) :] - self.moved(x))
        return self.gradient - self.features.T @ self.moved(x)

    def squares_at(self, x: Floats) -> Floats:
        """Only the shorter of the step and the residual is taken from the sketch."""
        moved = self.moved(x)
        step, left = np.square(moved).sum(0), np.square(self.root[:, len(x) :] - moved).sum(0)
        stepped = self.squares - 2 * (self.gradient * (x - self.at)).sum(axis=0) + step
        return np.where((step < left) & math.isfinite(self.sketch_rows), np.abs(stepped), left)


class _Seen(NamedTuple):
    """What the sketches' errors in some directions have in common, for any distances."""

    directions: Floats
    """H⁻¹a for each, in its `unit`."""
    unit: Floats
    squares: Floats
    """Their squared lengths through each sketch."""


@dataclass(frozen=True, eq=False)
class WaveModel:
    """Each sketch's error multiplies the distance from where its gradient was taken."""

    factor: Factor
    roots: Sequence[Floats]
    """Of each sketch's kept columns."""
    weights: Floats
    """About 1/m for each sketch."""
    moves: Sequence[Floats]
    """Each root times that distance."""
    degrees_of_freedom: float
    coefficients: _Seen

    @classmethod
    def of(
        cls,
        factor: Factor,
        roots: Sequence[Floats],
        weights: Floats,
        moves: Sequence[Floats],
        freedom: float,
    ) -> "WaveModel":
        seen = _seen(factor, roots, factor.whitened_coefficients)
        return cls(factor, roots, weights, moves, freedom, seen)

    def std(self, whitened: Floats) -> Floats:
        known = whitened is self.factor.whitened_coefficients
        directions, unit, squares = (
            self.coefficients if known else _seen(self.factor, self.roots, whitened)
        )
        lengths = np.array([np.square(move).sum(axis=0) for move in self.moves])
        variances = squares.T @ (self.weights[:, None] * lengths)
        for root, weight, move in zip(self.roots, self.weights, self.moves, strict=True):
            variances += weight * (directions.T @ (root.T @ move)) ** 2
        return np.sqrt(variances) * unit[:, None]


def _seen(factor: Factor, roots: Sequence[Floats], whitened: Floats) -> _Seen:
    unit = magnitudes(whitened)
    directions = np.asfortranarray(product(factor.inverse, whitened / unit))
    squares = np.empty((len(roots), len(unit)))
    for root, own in zip(roots, squares, strict=True):
        square = root.shape[0] == root.shape[1]
        seen = blas.dtrmm(1.0, root, directions) if square else product(root, directions)
        own[:] = np.einsum("ij,ij->j", seen, seen)
    return _Seen(directions, unit, squares)


class Waves:
    """The parts so far, and the estimate at which the next are to be read."""

    def __init__(self, columns: ColumnOrder, ridge: float) -> None:
        self._columns, self._ridge = columns, ridge
        self._parts: list[WavePart] = []
        self._hessian = np.zeros((columns.unknowns,) * 2)
        self._penalty = ridge * (np.arange(columns.unknowns) >= columns.slopes.start)
        self.estimate = np.zeros((columns.unknowns, columns.targets))

    def add(self, part: WavePart, hessian: Floats) -> None:
        self._parts.append(part)
        self._hessian += hessian

    def step(self) -> None:
        """Any estimate will do here, so damping takes the place of a decision on the rank."""
        penalty = self._penalty * sum(part.share for part in self._parts)
        gradient = self._gradient_at(self.estimate) - penalty[:, None] * self.estimate
        diagonal = self._hessian.diagonal() + penalty
        damped = self._hessian.copy()
        np.fill_diagonal(damped, np.where(diagonal > 0, diagonal * (1 + _DAMPING), 1.0))
        _, step, failed = lapack.dposv(damped.T, gradient, overwrite_a=True)
        self.estimate = self.estimate if failed else self.estimate + step

    def solved(self, n_rows: int, pool_size: int, total_norms: Floats) -> tuple[Solution, Floats]:
        """The solution, and rows that have the same one, in the data's order of columns."""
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
        # A sketch that alone holds some directions has fewer rows left to show its own error.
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
        return replace(
            solution,
            kept_coefficients=x[kept],
            residual_norms=residual_norms,
            total_norms=total_norms,
            error_model=error_model,
            eps=None,
            sketch_rows=round(1 / sum(p.share**2 / p.sketch_rows for p in sketched)),
            factor=factor,
        ), triangle[:, in_data_order]

    def _gradient_at(self, x: Floats) -> Floats:
        return np.sum([part.gradient_at(x) for part in self._parts], axis=0)
