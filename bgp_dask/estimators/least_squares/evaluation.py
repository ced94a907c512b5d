"""Asking the data about a solution: the passes that the solver needs, in the solver's terms."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...arrays import Floats
from ...linalg.columns import Columns
from ...linalg.matrices import norms
from ...linalg.solution import Solution


class Passes(Protocol):
    """Each method reads all the rows Z once. Matrices have a row for each of Z's columns.

    `Z @ residual` are the residuals. The `tail` is the Gram matrix of Z's last columns, the
    targets and any ones, each times its `tail_scale`.
    """

    def gradient(self, residual: Floats, tail_scale: Floats) -> tuple[Floats, Floats, Floats]:
        """Zᵀr, ‖r‖² and the tail."""

    def precise_gradient(self, residual: Floats) -> tuple[Floats, Floats]:
        """Zᵀr and ‖r‖², as if in twice the working precision."""

    def gram(
        self, whitener: Floats | None, residual: Floats, tail_scale: Floats
    ) -> tuple[Floats, Floats]:
        """The Gram matrix of [Z @ whitener, r], or of [Z, r], and the tail."""

    def robust_variances(self, influence: Floats, residual: Floats) -> Floats:
        """(Z @ influence)²ᵀ r², with the squares taken entry by entry."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a pass found at some coefficients. Residuals are in the evaluator's units."""

    gradient: Floats
    """Zᵀr for the kept columns, whitened by the factor that the evaluator was made with."""
    squares: Floats
    total_norms: Floats
    gram: Floats | None = None
    """Of the kept columns, whitened in the same way."""


class Evaluator:
    """Translates between the solver's columns and the data's, and keeps squares in range."""

    def __init__(self, solution: Solution, passes: Passes) -> None:
        self._passes, self._factor = passes, solution.factor
        columns = self._columns = solution.columns
        self._known_total_norms = solution.total_norms
        self._kept = columns.order[self._factor.kept]
        self._target_norms = self._factor.column_norms[columns.unknowns :]
        floor = 1e-17 * self._target_norms  # for an exact fit, whose residual is rounding
        self.unit = _power_of_two_near(np.maximum(solution.residual_norms, floor))
        """Of each target's residual."""
        ones = self._factor.column_norms[: int(columns.intercept)]
        self._tail_scale = 1 / _power_of_two_near(np.r_[self._target_norms, ones])

    def gradient(self, basic: Floats) -> Evaluation:
        gradient, squares, tail = self._passes.gradient(self._residual(basic), self._tail_scale)
        return Evaluation(self._whitened(gradient), squares, self._total_norms(tail))

    def precise_gradient(self, basic: Floats) -> Evaluation:
        gradient, squares = self._passes.precise_gradient(self._residual(basic))
        return Evaluation(self._whitened(gradient), squares, self._known_total_norms)

    def gram(self, basic: Floats, whiten: bool) -> Evaluation:
        inverse, targets = self._factor.inverse, self._columns.targets
        whitener = self._in_data_order(inverse) if whiten else None
        gram, tail = self._passes.gram(whitener, self._residual(basic), self._tail_scale)
        own, gradient = gram[:-targets, :-targets], gram[:-targets, -targets:]
        if not whiten:
            own = inverse.T @ own[np.ix_(self._kept, self._kept)] @ inverse
            gradient = self._whitened(gradient)
        return Evaluation(gradient, gram.diagonal()[-targets:], self._total_norms(tail), own)

    def robust_errors(self, basic: Floats) -> Floats:
        """HC0, for the intercept, if any, and each slope."""
        whitened = self._factor.whitened_coefficients
        lengths = _power_of_two_near(norms(whitened))
        influence = self._in_data_order(self._factor.inverse @ (whitened / lengths))
        variances = self._passes.robust_variances(influence, self._residual(basic))
        return np.sqrt(variances) * lengths[:, None] * self.unit

    def _in_data_order(self, matrix: Floats) -> Floats:
        placed = np.zeros((len(self._columns.order), matrix.shape[1]))
        placed[self._kept] = matrix
        return placed

    def _residual(self, basic: Floats) -> Floats:
        columns, residual = self._columns, self._in_data_order(-basic)
        residual[columns.order[columns.unknowns :]] = np.eye(columns.targets)
        return residual / self.unit

    def _whitened(self, gradient: Floats) -> Floats:
        return self._factor.inverse.T @ gradient[self._kept]

    def _total_norms(self, tail: Floats) -> Floats:
        return total_norms(tail, self._columns) / self._tail_scale[: self._columns.targets]


def total_norms(tail: Floats, columns: Columns) -> Floats:
    """The targets' lengths, about their means if there is an intercept."""
    squares = tail.diagonal()[: columns.targets]
    if columns.intercept:
        squares = np.maximum(squares - tail[-1, : columns.targets] ** 2 / tail[-1, -1], 0)
    return np.sqrt(squares)


def _power_of_two_near(values: Floats) -> Floats:
    """Dividing by it rounds nothing. It is 1 for 0."""
    return np.ldexp(1.0, np.frexp(values)[1])
