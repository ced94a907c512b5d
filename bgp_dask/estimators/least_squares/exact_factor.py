"""Finding the data's own R factor by randomised Cholesky QR, and refining iteratively with it."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ...data.reads import Steps
from ...linalg.matrices import EPS, product, triangle_inverse
from ...linalg.sketch_error import IsotropicModel
from ...linalg.solution import Solution
from ...linalg.steps import Conditioning, newton_step, penalty_root
from .evaluation import Evaluator, size_of_terms
from .problem import LeastSquaresProblem

_ROUNDING_MARGIN = 1000
"""How many times its usual size a rounding error is allowed to be, so that no fit stops early."""
_MAX_POLISHING_READS = 8
"""If iterative refinement needs more steps, the fit warns that it did not converge."""
_MAX_PRECISE_TARGETS = 4
"""A precise gradient costs a read's time for each target. Only bad conditioning repays more."""


def with_exact_factor(
    problem: LeastSquaresProblem, solution: Solution, conditioning: Conditioning
) -> Steps[tuple[Solution, float]]:
    """Read the Gram matrix, and take a step with its factor.

    Return the new solution, and the largest share of an error that a further step would leave.
    """
    evaluator, factor = Evaluator(problem, solution), solution.factor
    found = yield from evaluator.gram(solution.kept_coefficients, conditioning.needs_whitening)
    assert found.gram is not None
    penalty = penalty_root(solution)[:, None] * factor.inverse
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
        whitened_gram=inverse.T @ found.gram @ inverse if solution.ridge else None,
        total_norms=found.total_norms,
        error_model=IsotropicModel(np.zeros(solution.columns.targets)),
        eps=0.0,
        sketch_rows=None,
        converged=True,
    )
    whitened = replace(found, gradient=inverse.T @ found.gradient)
    stepped, _ = newton_step(exact, whitened, evaluator.unit)
    lost = conditioning.number ** (1 if conditioning.needs_whitening else 2)
    distortion = np.sum(inverse**2) * np.trace(hessian) / max(1, factor.rank) ** 2
    return stepped, min(1.0, _ROUNDING_MARGIN * EPS * lost * distortion)


def with_full_precision(
    problem: LeastSquaresProblem, solution: Solution, conditioning: Conditioning, contraction: float
) -> Steps[Solution]:
    """Take steps with the exact factor, until what they leave is below a QR solve's own error."""
    factor = solution.factor
    evaluator = Evaluator(problem, solution)
    precise = conditioning.needs_whitening or solution.columns.targets <= _MAX_PRECISE_TARGETS
    for _ in range(_MAX_POLISHING_READS):
        gradient = evaluator.precise_gradient if precise else evaluator.gradient
        found = yield from gradient(solution.kept_coefficients)
        solution, moved = newton_step(solution, found, evaluator.unit)
        # A QR solve's own error in the fitted values is about EPS·(size + condition·‖r‖).
        size = size_of_terms(solution)
        floor = EPS * (size + 1e-3 * conditioning.number * solution.residual_norms)
        if (contraction * moved <= floor).all():
            return solution
    return replace(
        solution,
        error_model=IsotropicModel(moved),
        eps=np.sqrt(factor.rank) * moved / np.maximum(solution.residual_norms, moved + floor),
        converged=False,
    )
