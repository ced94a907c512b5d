"""From a sketch's solution to the accuracy asked for. docs/accuracy.md explains the choices."""

import math
from dataclasses import replace

from ...errors import warn
from ...linalg.solution import Rounding, Solution
from ...linalg.waves import WaveSpread, by_gradient_passes
from .conjugate_gradients import expected_passes, to_statistical_accuracy
from .evaluation import Evaluator, Passes
from .exact_factor import Conditioning, with_exact_factor, with_full_precision

# A core does about this many BLAS operations in the time that it takes to read one value: 40
# GFLOP/s, against 1.5 GB/s. It is fixed, not timed, so that a seed always gives the same fit.
_OPERATIONS_PER_READ = 213
_MAX_CONDITION_WITHOUT_POLISH = 1e6


def refine(solution: Solution, passes: Passes, accuracy: str, cov: str) -> Solution:
    # Robust errors weigh each row by its own residual and leverage, which a sketch gets wrong
    # for just the rows that matter most. So they are always taken at the exact solution.
    robust = cov != "classical"
    if solution.sketch_rows and (robust or accuracy != "sketch"):
        solution = _refined(solution, passes, accuracy == "full", robust or accuracy == "full")
    elif solution.rounding and accuracy != "sketch":
        solution = _mended(solution, solution.rounding, passes, accuracy == "full")
    if not solution.converged:
        warn(
            f'The refinement did not reach accuracy="{accuracy}": the columns are too close to '
            "collinear, or the sketch too small. Drop nearly redundant columns, or raise "
            "sketch_rows. sketch_error shows what is left."
        )
    if not robust:
        return solution
    errors = Evaluator(solution, passes).robust_errors(solution.basic)
    if cov == "HC1" or math.isnan(solution.residual_freedom):
        errors *= math.sqrt(solution.n_rows / solution.residual_freedom)
    return replace(solution, robust_errors=errors)


def _refined(solution: Solution, passes: Passes, full: bool, exact_errors: bool) -> Solution:
    if isinstance(solution.spread, WaveSpread) and not exact_errors:
        solution = by_gradient_passes(solution, solution.spread, passes)
        if solution.converged:
            return solution
        exact_errors = True
    conditioning = Conditioning.of(solution.factor)
    benign = conditioning.number <= _MAX_CONDITION_WITHOUT_POLISH
    # Under a penalty the remaining error is no longer evenly spread, so it cannot be estimated.
    if benign and not exact_errors and not solution.ridge:
        gram_cost = 1 + solution.rank * (1 + conditioning.needs_whitening) / _OPERATIONS_PER_READ
        if max(2, expected_passes(solution)) < gram_cost:
            solution = to_statistical_accuracy(solution, passes, math.ceil(2 * gram_cost))
            if solution.converged:
                return solution
    solution, contraction = with_exact_factor(solution, passes, conditioning)
    if solution.converged and (full or not benign or contraction > 1e-6):
        return with_full_precision(solution, passes, conditioning, contraction)
    return solution


def _mended(solution: Solution, rounding: Rounding, passes: Passes, full: bool) -> Solution:
    """After a Gram solve. Most need nothing."""
    if not (rounding.matters or (full and (rounding.factor_lost or rounding.behind_qr))):
        return solution
    conditioning, contraction = Conditioning.of(solution.factor), rounding.contraction
    if rounding.factor_lost:
        solution, contraction = with_exact_factor(solution, passes, conditioning)
        if not (full and solution.converged):
            return solution
    return with_full_precision(solution, passes, conditioning, contraction)
