"""Solving least squares from a sketch of the data, or from the data's exact R factor."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from .columns import ColumnOrder
from .factor import factorise
from .matrices import column_major, nonzero_rows, norms, product, r_factor
from .sketch_error import IsotropicModel, SandwichModel
from .solution import Solution

MAX_SUMMED_ROWS = 2**14
"""An exact factor is judged to have the rounding errors of a sum of at most this many rows."""
MAX_ROWS_PER_TASK = 2**25
"""No task adds more rows than this into one accumulator. Beyond it, sums go up a tree."""


def solve_sketch(
    sketch: Floats, columns: ColumnOrder, n_rows: int, eps: float, ridge: float = 0.0
) -> Solution:
    """Minimise ‖SAx − Sb‖² + ridge·‖slopes‖², given the sketch S·[A, b] of `n_rows` rows.

    A fit of p parameters to the sketch's m rows leaves too small a residual, so the residual's norm
    is multiplied by √(m/(m − p)) to estimate the data's.
    """
    m = len(sketch)
    ordered = column_major(sketch, columns.order)
    triangle, longest_sum = r_factor(ordered), min(n_rows, MAX_ROWS_PER_TASK) / m
    solution = solve_triangle(triangle, columns, n_rows, longest_sum, ridge)
    if ridge:  # sketching shrinks the coefficients too, so a lighter penalty removes the bias
        lighter = ridge * (1 - solution.model_df / m)
        solution = solve_triangle(triangle, columns, n_rows, longest_sum, lighter)
    factor, freedom = solution.factor, m - solution.model_df
    is_full_rank = factor.rank == columns.unknowns
    kept = ordered[:, : factor.rank] if is_full_rank else ordered[:, factor.kept]
    residuals = ordered[:, columns.unknowns :] - product(kept, solution.kept_coefficients)
    return replace(
        solution,
        ridge=ridge,
        residual_norms=solution.residual_norms * math.sqrt(m / freedom),
        total_norms=solution.total_norms * math.sqrt(m / (m - columns.intercept)),
        error_model=SandwichModel(product(kept, factor.inverse), residuals, freedom),
        eps=eps,
        sketch_rows=m,
    )


def solve_exact(
    triangle: Floats, columns: ColumnOrder, n_rows: int, ridge: float = 0.0
) -> Solution:
    """Solve least squares from R with RᵀR = [A, b]ᵀ[A, b], in the data's order of columns."""
    ordered = r_factor(triangle[:, columns.order])
    return solve_triangle(ordered, columns, n_rows, min(n_rows, MAX_SUMMED_ROWS), ridge)


def solve_triangle(
    triangle: Floats, columns: ColumnOrder, n_rows: int, longest_sum: float, ridge: float
) -> Solution:
    """Minimise ‖Ax − b‖² + ridge·‖slopes‖², given the R factor of [A, b] in the solver's order.

    `longest_sum` is passed to `factorise`. The solution is marked as having no sketch error.
    """
    factor, kept_coefficients, residual_norms = factorise(triangle, columns, longest_sum)
    rank, whitened_gram = factor.rank, None
    if ridge:
        penalty = math.sqrt(ridge) * np.eye(len(triangle))[columns.slopes]
        penalised = r_factor(np.vstack([triangle, penalty]))
        factor, kept_coefficients, _ = factorise(penalised, columns, longest_sum)
        rows = nonzero_rows(triangle)
        kept = rows[:, factor.kept]
        residual_norms = norms(rows[:, columns.unknowns :] - kept @ kept_coefficients)
        whitened = kept @ factor.inverse
        whitened_gram = whitened.T @ whitened
    return Solution(
        factor=factor,
        kept_coefficients=kept_coefficients,
        n_rows=n_rows,
        rank=rank,
        ridge=ridge,
        whitened_gram=whitened_gram,
        residual_norms=residual_norms,
        total_norms=norms(triangle[columns.slopes.start :, columns.unknowns :]),
        error_model=IsotropicModel(np.zeros(columns.targets)),
        eps=0.0,
        sketch_rows=None,
    )
