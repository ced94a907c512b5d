"""Improving a solution by Newton steps, given what a read found at its coefficients."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats
from .factor import Factor
from .matrices import EPS, in_safe_range, largest_singular_value, norms
from .pilot import MAX_UNWHITENED_CONDITION
from .solution import Solution

SHARE_OF_STD_ERROR = 0.1
"""A fit has statistical accuracy if no coefficient is off by over this many standard errors."""
_MISS_CHANCE = 1e-4
"""The chance that any coefficient misses statistical accuracy. A smaller one costs more reads."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The gradient and sum of squares at some coefficients. Residuals r are in `residual_unit`s."""

    gradient: Floats
    """Zᵀr for the independent columns Z, whitened by the solution's factor."""
    squares: Floats
    """‖r‖² for each target."""
    total_norms: Floats
    gram: Floats | None = None
    """ZᵀZ, whitened in the same way, if the read summed it."""


@dataclass(frozen=True)
class Conditioning:
    """How nearly collinear the independent columns of a factor are."""

    number: float
    """The columns' condition number, once each is scaled to length 1."""
    needs_whitening: bool
    """Whether a plain Gram matrix would lose over four digits, or could overflow or underflow."""

    @classmethod
    def of(cls, factor: Factor) -> "Conditioning":
        """Measure the conditioning of a factor's kept columns."""
        lengths = factor.column_norms[factor.kept]
        number = largest_singular_value(lengths[:, None] * factor.inverse)
        in_range = in_safe_range(factor.column_norms)
        return cls(number, number > MAX_UNWHITENED_CONDITION or not in_range)


def newton_step(solution: Solution, found: Evaluation, unit: Floats) -> tuple[Solution, Floats]:
    """Return the solution after x ← x + (ZᵀZ + λI)⁻¹(Zᵀr − λx), and how far that moved the fit.

    Z is the independent columns, x their coefficients, and λ the ridge penalty. `found` has Zᵀr
    and ‖r‖² for the residuals r at x, after they were divided by `unit`.
    """
    inverse, root = solution.factor.inverse, penalty_root(solution)[:, None]
    step = found.gradient - (root * inverse).T @ (root * solution.kept_coefficients / unit)
    fitted = step if solution.whitened_gram is None else solution.whitened_gram @ step
    squares = found.squares + (step * (fitted - 2 * found.gradient)).sum(axis=0)
    residual_norms = np.sqrt(np.maximum(squares, 0))
    relative = norms(step) / np.maximum(residual_norms, EPS)
    stepped = replace(
        solution,
        kept_coefficients=solution.kept_coefficients + inverse @ step * unit,
        residual_norms=residual_norms * unit,
        corrections=(*solution.corrections, float(relative.max())),
    )
    return stepped, norms(step) * unit


def penalty_root(solution: Solution) -> Floats:
    """Return √λ for each independent unknown, where λ is the ridge penalty. The intercept has 0."""
    return np.sqrt(solution.ridge) * (solution.factor.kept >= solution.columns.slopes.start)


def bonferroni_quantile(coefficients: int) -> float:
    """Return the Bonferroni bound, in standard deviations, on the largest of so many normal errors.

    It fails with a chance of at most `_MISS_CHANCE`.
    """
    return float(-ndtri(_MISS_CHANCE / 2 / max(1, coefficients)))


def in_data_order(factor: Factor, matrix: Floats) -> Floats:
    """Spread a matrix with a row for each independent unknown over the rows [X, targets, 1]."""
    order = factor.columns.order
    placed = np.zeros((len(order), matrix.shape[1]))
    placed[order[factor.kept]] = matrix
    return placed


def residual_matrix(factor: Factor, kept_coefficients: Floats) -> Floats:
    """Return the matrix that turns rows [X, targets, 1] into residuals at these coefficients."""
    columns, residual = factor.columns, in_data_order(factor, -kept_coefficients)
    residual[columns.order[columns.unknowns :]] = np.eye(columns.targets)
    return residual


def residual_unit(solution: Solution) -> Floats:
    """Return a unit for each target's residuals, in which their squares stay in range."""
    floor = 1e-17 * solution.factor.column_norms[solution.columns.unknowns :]  # for an exact fit
    return power_of_two_near(np.maximum(solution.residual_norms, floor))


def power_of_two_near(values: Floats) -> Floats:
    """Return a power of two near each value, or 1 for 0. Dividing by it rounds nothing."""
    return np.ldexp(1.0, np.frexp(values)[1])
