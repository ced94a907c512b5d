"""The progressive method: one read in waves, with sketched Hessians and exact gradients.

Each wave is read at the estimate from the waves before it. docs/method.md derives its error.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from ...accumulators.triangle import QuickTriangle
from ...data.batch import require_no_overflow
from ...data.partitions import chunks_of
from ...data.reads import Share, Steps, Total, read
from ...engine.layout import even_runs
from ...linalg.matrices import EPS, in_safe_range, norms, product
from ...linalg.solution import Solution
from ...linalg.steps import SHARE_OF_STD_ERROR, bonferroni_quantile, newton_step
from ...linalg.waves import WaveModel, WavePart, Waves
from ...sketching.admission import admit
from ...sketching.plans import Plan, threads_of
from ...sketching.waves import sketch_wave, waves_of
from .evaluation import Evaluator, size_of_terms, total_norms
from .problem import FirstSolve, LeastSquaresProblem

_MAX_GRADIENT_READS, _MIN_GAIN = 5, 2
"""If steps take more reads than this, or shrink by less, an exact Gram matrix is cheaper."""


def by_waves(problem: LeastSquaresProblem, sizes: Plan) -> Steps[FirstSolve | None]:
    """Solve in waves. Return None, after the first, if the values are too extreme to square."""
    data, spec = problem.data, problem.spec
    seed, is_last = problem.settings.seed, problem.is_one_read
    plan, n = admit(sizes, data), data.count()
    columns = yield from problem.columns()
    first, *later = waves_of(chunks_of(data.table), len(columns.order), seed)
    stages = (f"wave {number} of {len(later) + 1}" for number in itertools.count(1))

    runs = even_runs(len(first), len(first), threads_of(plan))
    shares = [Share(first[run.start : run.stop]) for run in runs]
    triangle = QuickTriangle(spec, columns.shift, columns.order)
    exact = yield from read(triangle, shares=shares, stage=next(stages), is_last=is_last)
    root, counts, unknowns = require_no_overflow(exact.value), exact.counts, columns.unknowns
    if not in_safe_range(norms(root)):
        return None
    waves, nothing = Waves(columns, problem.ridge), np.zeros(columns.targets)
    part = WavePart(root, waves.estimate, waves.estimate, nothing, sum(map(len, first)) / n)
    waves.add(part, product(part.features.T, part.features))
    last_columns = root[:, np.r_[unknowns : len(root), : int(columns.intercept)]]
    tail = last_columns.T @ last_columns

    for number, chunks in enumerate(later):
        waves.step()
        residual = np.vstack([-waves.estimate, np.eye(columns.targets)])[np.argsort(columns.order)]
        sketches = yield from sketch_wave(
            spec, columns, plan, seed, number, chunks, residual, next(stages), is_last
        )
        for each in sketches:
            for sums in (each.gradient, each.squares, each.root, each.gram, each.tail):
                require_no_overflow(sums)
            gradient, at = each.gradient[columns.order[:unknowns]], waves.estimate
            part = WavePart(each.root, at, gradient, each.squares, each.rows / n, plan.sketch_rows)
            waves.add(part, each.gram[:unknowns, :unknowns])
            tail, counts = tail + each.tail, counts + each.counts
    counts.require_rows()
    solution, rows = waves.solved(counts.kept, plan.pool_size, total_norms(tail, columns))
    return FirstSolve(problem, plan, solution, Total(rows, counts))


def by_gradient_reads(
    problem: LeastSquaresProblem, solution: Solution, error_model: WaveModel
) -> Steps[Solution]:
    """Take Newton steps with the sketched Hessian, until the error is lost in the statistical one.

    What a step leaves is again the sketches' error times that step. The two are correlated, which
    makes it √2 times as large after the first step, and at most twice after any other.
    """
    evaluator, factor = Evaluator(problem, solution), solution.factor
    before = np.full(solution.columns.targets, math.inf)
    for done in range(_MAX_GRADIENT_READS + 1):
        if _is_statistical(solution):
            return solution
        if done == _MAX_GRADIENT_READS:
            break
        found = yield from evaluator.gradient(solution.kept_coefficients)
        stepped, length = newton_step(solution, found, evaluator.unit)
        rounding = _rounding_floor(solution) * math.sqrt(factor.rank)
        if (length * _MIN_GAIN > np.maximum(before, rounding)).any():
            break
        inflation = 2 if done else math.sqrt(2)
        step = (stepped.kept_coefficients - solution.kept_coefficients) * inflation
        left = replace(error_model, moves=[root @ step for root in error_model.roots])
        solution, before = replace(stepped, error_model=left), length
    return replace(solution, converged=False)


def _rounding_floor(solution: Solution) -> np.ndarray:
    """Return the error that rounding leaves in each whitened direction."""
    return 8 * EPS * size_of_terms(solution)


def _is_statistical(solution: Solution) -> bool:
    errors = bonferroni_quantile(solution.kept_coefficients.size) * solution.coefficient_errors
    floor = np.outer(norms(solution.factor.coefficient_map), _rounding_floor(solution))
    return not (errors > np.fmax(SHARE_OF_STD_ERROR * solution.std_errors(), floor)).any()
