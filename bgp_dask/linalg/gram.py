"""Solving least squares from a Gram matrix, and estimating the accuracy lost to rounding."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..arrays import Floats, Indices
from .columns import ColumnOrder
from .least_squares import solve_exact
from .matrices import EPS, largest_singular_value, norms, r_factor, triangle_inverse
from .pilot import MAX_LOSS, Pilot
from .solution import Rounding, Solution
from .steps import Conditioning, Evaluation, newton_step

_DEPENDENT_PIVOT = 1e-13
"""A column counts as dependent if the others explain all but this share of its sum of squares."""
_ROUNDING_ULPS = 64
"""A whitened column no longer than this many roundings of its terms is taken to be zero."""
_MAX_CONDITION = 1e3
"""Standard errors lose more than six digits above this condition number."""
_MAX_USABLE_CONDITION = 1e6
"""From this condition number on, a Gram solution is not even used as a start for refinement."""
_MAX_UNREFINED_CONDITION = 300
"""Above this condition number of the stored columns, a solution calls for a precise gradient pass.

Rounding the rows then loses as much accuracy as QR does, and by chance ten times as much.
"""
_ALLOWANCE_FOR_DUMMIES = 100
"""The squared condition number counts this many times less when it comes from the dummies."""
_MAX_CANCELLATION = 100
"""The most that ‖residual at the pilot's start‖² may exceed ‖residual‖·‖target‖, as a ratio.

Beyond it, cancellation leaves the residual's norm less accurate than a QR solve's.
"""
_MARGIN = 16
"""The safety factor on estimates of rounding error. A larger one leads to more refining reads."""


class _Conditions(NamedTuple):
    """Three condition numbers, each of some columns that are scaled to length 1."""

    summed: float
    """The condition number of all the columns whose products were summed."""
    numbers: float
    """The condition number of the numeric columns, with the dummies and ones projected out."""
    stored: float
    """The condition number of those numeric columns before they were whitened."""


@dataclass(frozen=True, eq=False)
class GramSolution:
    """A solution that came from a Gram matrix, with its factor and whether it can be used."""

    solution: Solution
    triangle: Floats
    """A matrix R whose RᵀR is the Gram matrix of the design's columns, in the data's order."""
    is_usable: bool
    """False if the rank is in doubt, or the columns are too badly conditioned for a Gram solve."""


def solve_gram(
    gram: Floats,
    pilot: Pilot,
    design: Indices,
    columns: ColumnOrder,
    n_rows: int,
    ridge: float,
    sure_dependencies: float,
) -> GramSolution:
    """Solve least squares from the Gram matrix of [the pilot's columns, every level's dummy].

    `design` picks the problem's columns among those. Up to `sure_dependencies` of the dummies and
    ones may depend on the others without casting doubt on the rank.
    """
    width, targets = len(pilot.start), np.r_[pilot.targets]
    indicators = np.r_[width : len(gram), [width - 1] * columns.intercept].astype(np.intp)
    numbers = _beyond_rounding(gram[:width, :width], pilot)
    lengths = np.sqrt(gram.diagonal())
    unit = np.where(lengths > 0, lengths, 1.0)
    scaled = gram / unit / unit[:, None]
    np.fill_diagonal(scaled, lengths > 0)  # exact ties, so that whole categories are taken first
    blocks = [indicators, numbers, targets]
    root, (kept_indicators, kept_numbers, _) = _blockwise_root(scaled, blocks)
    basis = np.r_[kept_indicators, kept_numbers]
    inverse = cast(Floats, triangle_inverse(np.triu(root[: len(basis), basis])))
    number_rows = slice(len(kept_indicators), len(basis))
    condition = of_numbers = max(1.0, largest_singular_value(inverse))
    if len(kept_indicators):
        of_numbers = max(1.0, largest_singular_value(inverse[number_rows, number_rows]))
    # The step from the pilot's start, for columns of length 1.
    step = norms(inverse @ root[: len(basis), targets]) * lengths[targets]
    root *= lengths
    root[:, np.setdiff1d(np.arange(targets[0]), numbers)] = 0.0
    root[:, :width] = pilot.unwhitened(root[:, :width])
    stored = of_numbers
    if len(pilot.order):
        stored = _condition(r_factor(root[number_rows, kept_numbers]), norms(root[:, kept_numbers]))
    residuals = root[:, targets]
    root[:, targets] += root[:, :width] @ pilot.start
    triangle = root[:, design]
    solution = solve_exact(triangle, columns, n_rows, ridge)

    # Solving for x itself rounds as much as QR does. A Newton step from the residuals at the
    # pilot's start rounds only the small distance from that start.
    kept = design[columns.order[solution.factor.kept]]
    moved = np.zeros((len(gram), columns.targets))
    moved[:width] = -pilot.start
    moved[kept] += solution.kept_coefficients
    remaining = residuals - root @ moved
    gradient = solution.factor.inverse.T @ (root[:, kept].T @ remaining)
    found = Evaluation(gradient, np.square(remaining).sum(axis=0), solution.total_norms)
    stepped, _ = newton_step(solution, found, np.ones(columns.targets))
    solution = replace(solution, kept_coefficients=stepped.kept_coefficients)

    dependencies = len(indicators) - len(kept_indicators)
    rank_is_sure = len(kept_numbers) == len(numbers) and dependencies <= sure_dependencies
    conditions = _Conditions(condition, of_numbers, stored)
    rounding = _rounding(solution, conditions, step, lengths[targets])
    usable = rank_is_sure and condition < _MAX_USABLE_CONDITION
    return GramSolution(replace(solution, rounding=rounding), triangle, usable)


def _beyond_rounding(gram: Floats, pilot: Pilot) -> Indices:
    """Return the numeric columns that, after whitening, are longer than their rounding errors."""
    lengths, noise = np.sqrt(gram.diagonal()), np.zeros(len(gram))
    if len(pilot.order):
        before = lengths[pilot.order] @ np.abs(pilot.unwhitener)
        noise[pilot.order] = _ROUNDING_ULPS * EPS * before
    return np.flatnonzero((lengths > noise)[: pilot.targets.start])


def _blockwise_root(gram: Floats, blocks: list[Indices]) -> tuple[Floats, list[Indices]]:
    """Return R with RᵀR = gram, and each block's pivots, by Cholesky that pivots within blocks.

    R has a row for each column that does not depend on earlier ones.
    """
    root, chosen = np.empty((0, len(gram))), []
    for i, block in enumerate(blocks):
        later = np.concatenate([np.empty(0, np.intp), *blocks[i + 1 :]])
        both = np.r_[block, later]
        # The block's rows of the Schur complement: what the earlier blocks do not explain.
        schur = gram[np.ix_(block, both)] - root[:, block].T @ root[:, both]
        tolerance = _DEPENDENT_PIVOT if len(later) else 0.0
        own, pivots = np.empty((0, len(block))), np.empty(0, np.intp)
        rows = np.zeros((0, len(gram)))
        if schur.diagonal().max(initial=0) > tolerance:
            own, pivots, rank, _ = lapack.dpstrf(schur[:, : len(block)], tolerance)
            own, rows = np.triu(own[:rank]), np.zeros((rank, len(gram)))
            rows[:, block[pivots - 1]], pivots = own, pivots[:rank] - 1
            beside = schur[pivots, len(block) :]
            rows[:, later] = scipy.linalg.solve_triangular(own[:, :rank], beside, "T")
        root = np.vstack([root, rows])
        chosen.append(block[pivots])
    return root, chosen


def rounding_of_qr(solution: Solution) -> Rounding:
    """Return the rounding estimate for a QR solve that took the place of a Gram solve."""
    condition = Conditioning.of(solution.factor).number
    return Rounding(
        factor_inaccurate=False,
        worse_than_qr=condition > _MAX_UNREFINED_CONDITION,
        matters=False,
        contraction=_MARGIN * EPS * condition,
    )


def _condition(root: Floats, lengths: Floats) -> float:
    """Return the condition number of an R factor whose columns are divided by `lengths`."""
    inverse = triangle_inverse(root / lengths)
    return math.inf if inverse is None else max(1.0, largest_singular_value(inverse))


def _rounding(
    solution: Solution, conditions: _Conditions, step: Floats, at_start: Floats
) -> Rounding:
    """Estimate what a Gram solve has lost to rounding.

    Errors of about ε in the scaled Gram matrix move the coefficients by ε·condition²·step, where
    `step` is their distance from the pilot's start, and `at_start` is the residuals' norm there.
    The thresholds were measured against LAPACK's QR. Dummies have a looser one, as their products
    are counts, and as QR rounds more on them.
    """
    factor, residual = solution.factor, solution.residual_norms
    summed, numbers, stored = conditions
    noise = residual / math.sqrt(solution.n_rows)
    scaled_coefficients = factor.column_norms[factor.kept, None] * solution.kept_coefficients
    size = norms(scaled_coefficients) + stored * noise
    target_norms = factor.column_norms[solution.columns.unknowns :]
    floor = np.maximum(residual, EPS * target_norms) * target_norms
    loss = max(numbers**2, summed**2 / _ALLOWANCE_FOR_DUMMIES) * step
    is_worse = (loss > MAX_LOSS * size) | (at_start**2 > _MAX_CANCELLATION * floor)
    shows_in_coefficients = _MARGIN * EPS * summed * step > 0.01 * noise
    shows_in_residual = EPS * at_start**2 > 1e-6 * residual**2
    matters = shows_in_coefficients | shows_in_residual
    return Rounding(
        factor_inaccurate=summed > _MAX_CONDITION,
        worse_than_qr=bool(is_worse.any()) or stored > _MAX_UNREFINED_CONDITION,
        matters=bool((is_worse & matters).any()) or _MARGIN * EPS * summed**2 > 1e-4,
        contraction=_MARGIN * EPS * (summed**2 + stored),
    )
