"""The data's own R factor by randomised Cholesky QR, and iterative refinement with it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ...arrays import Floats
from ...linalg.factor import Factor
from ...linalg.matrices import (
    EPS,
    in_safe_range,
    largest_singular_value,
    norms,
    product,
    triangle_inverse,
)
from ...linalg.solution import Solution
from ...linalg.spread import Isotropic
from .evaluation import Evaluation, Evaluator, Passes

_MAX_UNWHITENED_CONDITION = 100
_ROUNDING_MARGIN = 1000
_MAX_POLISHING_PASSES = 8
_MAX_PRECISE_TARGETS = 4


@dataclass(frozen=True)
class Conditioning:
    number: float
    """Of the kept columns, each scaled to length 1."""
    needs_whitening: bool
    """Whether a plain Gram matrix would lose more than four digits, or leave the range."""

    @classmethod
    def of(cls, factor: Factor) -> "Conditioning":
        lengths = factor.column_norms[factor.kept]
        number = largest_singular_value(lengths[:, None] * factor.inverse)
        in_range = in_safe_range(factor.column_norms)
        return cls(number, number > _MAX_UNWHITENED_CONDITION or not in_range)


def with_exact_factor(
    solution: Solution, passes: Passes, conditioning: Conditioning
) -> tuple[Solution, float]:
    """The solution after a Gram pass, and the most of an error that a further step would leave."""
    evaluator, factor = Evaluator(solution, passes), solution.factor
    found = evaluator.gram(solution.basic, conditioning.needs_whitening)
    assert found.gram is not None
    penalty = _penalty_root(solution)[:, None] * factor.inverse
    hessian = found.gram + penalty.T @ penalty if solution.ridge else found.gram
    try:
        inverse = triangle_inverse(scipy.linalg.cholesky(hessian))
    except (np.linalg.LinAlgError, ValueError):
        inverse = None
    if inverse is None:
        return replace(solution, converged=False), 1.0
    exact = replace(
        solution,
        factor=replace(factor, inverse=product(factor.inverse, inverse)),
        data_gram=inverse.T @ found.gram @ inverse if solution.ridge else None,
        total_norms=found.total_norms,
        spread=Isotropic(np.zeros(solution.columns.targets)),
        eps=0.0,
        sketch_rows=None,
        converged=True,
    )
    stepped, _ = newton_step(
        exact, replace(found, gradient=inverse.T @ found.gradient), evaluator.unit
    )
    lost = conditioning.number ** (1 if conditioning.needs_whitening else 2)
    distortion = np.sum(inverse**2) * np.trace(hessian) / max(1, factor.rank) ** 2
    return stepped, min(1.0, _ROUNDING_MARGIN * EPS * lost * distortion)


def with_full_precision(
    solution: Solution, passes: Passes, conditioning: Conditioning, contraction: float
) -> Solution:
    factor = solution.factor
    evaluator = Evaluator(solution, passes)
    # The precise pass costs a pass for each target, and gains little on a benign design.
    precise = conditioning.needs_whitening or solution.columns.targets <= _MAX_PRECISE_TARGETS
    for _ in range(_MAX_POLISHING_PASSES):
        found = (evaluator.precise_gradient if precise else evaluator.gradient)(solution.basic)
        solution, moved = newton_step(solution, found, evaluator.unit)
        # A QR solve's own error in the fitted values is about EPS·(size + condition·‖r‖).
        size = np.abs(factor.column_norms[factor.kept, None] * solution.basic).sum(axis=0)
        floor = EPS * (size + 1e-3 * conditioning.number * solution.residual_norms)
        if (contraction * moved <= floor).all():
            return solution
    return replace(
        solution,
        spread=Isotropic(moved),
        eps=np.sqrt(factor.rank) * moved / np.maximum(solution.residual_norms, moved + floor),
        converged=False,
    )


def _penalty_root(solution: Solution) -> Floats:
    """√λ for each kept unknown, but 0 for the intercept."""
    return np.sqrt(solution.ridge) * (solution.factor.kept >= solution.columns.slopes.start)


def newton_step(solution: Solution, found: Evaluation, unit: Floats) -> tuple[Solution, Floats]:
    """Newton's step, and its length in the fitted values."""
    inverse, root = solution.factor.inverse, _penalty_root(solution)[:, None]
    step = found.gradient - (root * inverse).T @ (root * solution.basic / unit)
    fitted = step if solution.data_gram is None else solution.data_gram @ step
    squares = found.squares + (step * (fitted - 2 * found.gradient)).sum(axis=0)
    residual_norms = np.sqrt(np.maximum(squares, 0))
    relative = norms(step) / np.maximum(residual_norms, EPS)
    stepped = replace(
        solution,
        basic=solution.basic + inverse @ step * unit,
        residual_norms=residual_norms * unit,
        corrections=(*solution.corrections, float(relative.max())),
    )
    return stepped, norms(step) * unit
