"""Refining a first solution to the accuracy asked for. docs/accuracy.md explains the choices."""

import math

from ...data.reads import Steps
from ...errors import warn
from ...linalg.solution import Rounding, Solution
from ...linalg.steps import Conditioning
from ...linalg.waves import WaveModel
from ...messages import setting
from .conjugate_gradients import expected_reads, to_statistical_accuracy
from .costs import DECODED_READ
from .exact_factor import with_exact_factor, with_full_precision
from .problem import LeastSquaresProblem
from .progressive import by_gradient_reads

_MAX_CONDITION_WITHOUT_POLISH = 1e6
"""One step with the exact factor leaves more than a statistical error above this condition."""


def refine(problem: LeastSquaresProblem, solution: Solution) -> Steps[Solution]:
    """Return the solution with the problem's accuracy, or warn that it could not be reached."""
    # Robust errors weigh each row by its own residual and leverage, which a sketch gets wrong
    # for just the rows that matter most. So they are always taken at the exact solution.
    if solution.sketch_rows and not problem.is_one_read:
        solution = yield from _after_a_sketch(problem, solution)
    elif solution.rounding and problem.accuracy != "sketch":
        solution = yield from _after_a_gram_solve(problem, solution, solution.rounding)
    if not solution.converged:
        warn(
            "The refinement did not reach " + setting("accuracy", problem.accuracy) + ": the "
            "columns are too close to collinear, or the sketch too small. Drop nearly redundant "
            "columns, or raise sketch_rows. sketch_error shows what is left."
        )
    return solution


def _after_a_sketch(problem: LeastSquaresProblem, solution: Solution) -> Steps[Solution]:
    full = problem.accuracy == "full"
    needs_exact_factor = full or problem.has_sandwich
    if isinstance(solution.error_model, WaveModel) and not needs_exact_factor:
        solution = yield from by_gradient_reads(problem, solution, solution.error_model)
        if solution.converged:
            return solution
        needs_exact_factor = True
    conditioning = Conditioning.of(solution.factor)
    is_well_conditioned = conditioning.number <= _MAX_CONDITION_WITHOUT_POLISH
    # Under a penalty the remaining error is no longer evenly spread, so it cannot be estimated.
    if is_well_conditioned and not needs_exact_factor and not solution.ridge:
        # The cost of a read that sums the Gram matrix, in reads that sum only a gradient.
        gram_cost = 1 + solution.rank * (1 + conditioning.needs_whitening) / DECODED_READ
        if max(2, expected_reads(solution)) < gram_cost:
            max_reads = math.ceil(2 * gram_cost)
            solution = yield from to_statistical_accuracy(problem, solution, max_reads)
            if solution.converged:
                return solution
    solution, contraction = yield from with_exact_factor(problem, solution, conditioning)
    if solution.converged and (full or not is_well_conditioned or contraction > 1e-6):
        return (yield from with_full_precision(problem, solution, conditioning, contraction))
    return solution


def _after_a_gram_solve(
    problem: LeastSquaresProblem, solution: Solution, rounding: Rounding
) -> Steps[Solution]:
    """Win back the digits that squaring the columns lost. Most fits lose none that matter."""
    full = problem.accuracy == "full"
    if not (rounding.matters or (full and (rounding.factor_inaccurate or rounding.worse_than_qr))):
        return solution
    conditioning, contraction = Conditioning.of(solution.factor), rounding.contraction
    if rounding.factor_inaccurate:
        solution, contraction = yield from with_exact_factor(problem, solution, conditioning)
        if not (full and solution.converged):
            return solution
    return (yield from with_full_precision(problem, solution, conditioning, contraction))
