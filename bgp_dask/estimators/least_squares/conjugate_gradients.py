"""Conjugate gradients, with the sketch as the preconditioner and one read for each gradient.

Everything here is in whitened coordinates, where the sketch's error has no preferred direction.
An error of length e is then about e/(σ√d) standard errors in every coefficient.
"""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...data.reads import Steps
from ...linalg.matrices import EPS, norms
from ...linalg.sketch_error import IsotropicModel
from ...linalg.solution import Solution
from ...linalg.steps import SHARE_OF_STD_ERROR, bonferroni_quantile
from .evaluation import Evaluator, size_of_terms
from .problem import LeastSquaresProblem


def expected_reads(solution: Solution) -> float:
    """Return how many reads statistical accuracy should take.

    A sketch of m rows is √(n/m) standard errors off, and each read leaves √(d/m) of that.
    """
    m, d = solution.sketch_rows or 1, max(1, solution.rank)
    worst = bonferroni_quantile(solution.kept_coefficients.size)
    needed = worst * math.sqrt(solution.n_rows / (m - d)) / SHARE_OF_STD_ERROR
    return math.ceil(math.log(needed) / math.log(math.sqrt(m / d)))


def to_statistical_accuracy(
    problem: LeastSquaresProblem, solution: Solution, max_reads: int
) -> Steps[Solution]:
    """Run conjugate gradients until every coefficient is within a tenth of its standard error.

    Each read is made at a guess of the next iterate. As the gradient is affine, that gives the
    curvature along the step as well, and the last guess is a further step for free.
    """
    evaluator, factor, d = Evaluator(problem, solution), solution.factor, solution.rank
    d_over_m = d / (solution.sketch_rows or 1)
    rounding = 8 * EPS * (size_of_terms(solution) / evaluator.unit)
    worst = bonferroni_quantile(solution.kept_coefficients.size)

    def coefficients(offset: Floats) -> Floats:
        return solution.kept_coefficients + factor.inverse @ offset * evaluator.unit

    first = yield from evaluator.gradient(solution.kept_coefficients)
    gradient = direction = first.gradient
    position, length = np.zeros_like(gradient), np.full(gradient.shape[1], 1 - d_over_m)
    corrections = [_ratio(norms(length * direction), np.sqrt(first.squares)).max()]
    for _ in range(max_reads - 1):
        guess = position + length * direction
        found = yield from evaluator.gradient(coefficients(guess))
        before = _dots(gradient, gradient)
        rate = np.maximum(np.sqrt(_ratio(_dots(found.gradient), before)), math.sqrt(d_over_m))
        hessian_times_direction = (gradient - found.gradient) / length
        curvature = _dots(direction, hessian_times_direction)
        length = np.where(curvature > 0, _ratio(before, curvature), length)
        position = position + length * direction
        gradient = gradient - length * hessian_times_direction
        direction = gradient + _ratio(_dots(gradient), before) * direction

        answer = position + length * direction
        residual_norms = np.sqrt(np.maximum(found.squares - _dots(found.gradient), 0))
        corrections.append(_ratio(norms(answer - guess), residual_norms).max())
        # The inverse of the whitened Hessian turns a gradient into an error.
        error = rate * norms(gradient) * math.sqrt((1 + d_over_m) / d)
        allowed = SHARE_OF_STD_ERROR * residual_norms * math.sqrt((1 - d_over_m) / solution.n_rows)
        if converged := (worst * error <= np.maximum(allowed, rounding)).all():
            break
    return replace(
        solution,
        kept_coefficients=coefficients(answer),
        residual_norms=residual_norms * evaluator.unit,
        total_norms=first.total_norms,
        error_model=IsotropicModel(error * evaluator.unit),
        eps=_ratio(worst * error * math.sqrt(d), residual_norms),
        corrections=tuple(map(float, corrections)),
        converged=bool(converged),
    )


def _dots(left: Floats, right: Floats | None = None) -> Floats:
    return (left * (left if right is None else right)).sum(axis=0)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, but give 0 for a target that is fitted exactly, which leaves nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)
