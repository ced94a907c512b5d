"""Reading the data at some coefficients, to see how a solution can be improved."""

from typing import Any

import numpy as np

from ...accumulators.dense import Arrays
from ...accumulators.gradient import CompensatedGradient, Gradient
from ...accumulators.whitened_gram import WhitenedGram
from ...arrays import Floats
from ...data.accumulator import Accumulator
from ...data.batch import require_no_overflow
from ...data.reads import Steps, read
from ...linalg.columns import ColumnOrder
from ...linalg.solution import Solution
from ...linalg.steps import (
    Evaluation,
    in_data_order,
    power_of_two_near,
    residual_matrix,
    residual_unit,
)
from .problem import LeastSquaresProblem


class Evaluator:
    """Asks for the reads that refine a solution, and turns their sums into its coordinates.

    Each method takes the coefficients of the solution's independent columns, and costs one read.
    """

    def __init__(self, problem: LeastSquaresProblem, solution: Solution) -> None:
        self._data, self._spec, self._factor = problem.data, problem.spec, solution.factor
        columns = self._columns = solution.columns
        self._known_total_norms, self._kept = solution.total_norms, columns.order[self._factor.kept]
        self.unit = residual_unit(solution)
        """What the residuals are divided by, so that their squares stay within float64's range."""
        tail = np.r_[columns.unknowns : len(columns.order), : int(columns.intercept)]
        self._tail_scale = 1 / power_of_two_near(self._factor.column_norms[tail])

    def gradient(self, kept_coefficients: Floats) -> Steps[Evaluation]:
        """Return the gradient and the residuals' squares."""
        sums = Gradient(
            self._spec, self._columns.shift, self._residual(kept_coefficients), self._tail_scale
        )
        gradient, squares, tail = yield from self._read(sums)
        return Evaluation(self._whitened(gradient), squares, self._total_norms(tail))

    def precise_gradient(self, kept_coefficients: Floats) -> Steps[Evaluation]:
        """Return the same as `gradient`, as if summed in twice the working precision."""
        sums = CompensatedGradient(
            self._spec, self._columns.shift, self._residual(kept_coefficients)
        )
        high, low, squares = yield from self._read(sums)
        return Evaluation(self._whitened(high + low), squares, self._known_total_norms)

    def gram(self, kept_coefficients: Floats, whiten: bool) -> Steps[Evaluation]:
        """Return the Gram matrix too. With `whiten`, the rows are whitened before it is summed."""
        inverse, targets = self._factor.inverse, self._columns.targets
        whitener = in_data_order(self._factor, inverse) if whiten else None
        shift, residual = self._columns.shift, self._residual(kept_coefficients)
        sums = WhitenedGram(self._spec, shift, whitener, residual, self._tail_scale)
        gram, tail = yield from self._read(sums)
        own, gradient = gram[:-targets, :-targets], gram[:-targets, -targets:]
        if not whiten:
            own = inverse.T @ own[np.ix_(self._kept, self._kept)] @ inverse
            gradient = self._whitened(gradient)
        return Evaluation(gradient, gram.diagonal()[-targets:], self._total_norms(tail), own)

    def _read(self, sums: Accumulator[Any, Arrays]) -> Steps[Arrays]:
        total = yield from read(sums, stage=f"pass {self._data.passes + 1}: {sums.stage}")
        return tuple(map(require_no_overflow, total.value))

    def _residual(self, kept_coefficients: Floats) -> Floats:
        return residual_matrix(self._factor, kept_coefficients) / self.unit

    def _whitened(self, gradient: Floats) -> Floats:
        return self._factor.inverse.T @ gradient[self._kept]

    def _total_norms(self, tail: Floats) -> Floats:
        return total_norms(tail, self._columns) / self._tail_scale[: self._columns.targets]


def size_of_terms(solution: Solution) -> Floats:
    """Return Σ |βⱼ|·‖xⱼ‖ for each target. Rounding moves the fitted values by EPS times that."""
    factor = solution.factor
    return np.abs(factor.column_norms[factor.kept, None] * solution.kept_coefficients).sum(axis=0)


def total_norms(tail: Floats, columns: ColumnOrder) -> Floats:
    """Return the targets' lengths, centred if there is an intercept.

    `tail` is the Gram matrix of the targets and any ones.
    """
    squares = tail.diagonal()[: columns.targets]
    if columns.intercept:
        squares = np.maximum(squares - tail[-1, : columns.targets] ** 2 / tail[-1, -1], 0)
    return np.sqrt(squares)
