"""The estimator for a GLM with no absorbed effects.

1. A sample gives a first estimate (`start`), and usually the categories' levels.
2. If there are many rows, one read in waves brings the estimate near the optimum (`waves`).
3. IRLS takes Newton steps, one read each, until it has converged (`irls`, `plain`).
4. Robust or clustered errors take one more read, which sums the scores (`working`).

If some row turns out to have a level that the sample lacks, one read finds all the levels, and the
fit starts again from step 1.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ...accumulators.survey import LevelCounter
from ...data.batch import Batch
from ...data.batching import LongIds
from ...data.dataset import Dataset
from ...data.partitions import chunks_of
from ...data.reads import Steps, read
from ...engine.blas import blas_threads_for
from ...errors import InputError
from ...formula.spec import Spec
from ...inference.sandwich import Covariance, Errors
from ...inference.scores import Scores
from ...linalg.matrices import norms
from ...linalg.sketch_error import IsotropicModel
from ...linalg.solution import Solution
from ...linalg.steps import SHARE_OF_STD_ERROR, residual_matrix
from ...sketching.admission import admit_on
from ...sketching.blocks import Operator
from ...sketching.plans import Plan, exact_plan
from ..estimate import Estimate, Likelihood, LinearPredictor, Settings, shape_of
from ..survey import check_levels, learn_from_data, spec_with_levels
from .design import Design
from .diagnostics import find_separated, require_found
from .families import DISTRIBUTIONS
from .hessians import hessian_operator
from .irls import FULL_TOLERANCE, MAX_READS, Optimum, Tolerance, irls
from .likelihood import SaturatedLikelihood
from .plain import Curvature, PlainSolver
from .start import sample_of, start_from
from .waves import read_in_waves
from .working import WorkingResponse

_STATISTICAL_TOLERANCE = Tolerance(eta_change=0.02, std_errors=SHARE_OF_STD_ERROR / 4)
_MIN_ROWS_PER_SAMPLED_ROW = 4
"""If the sample is a larger part of the data, its estimate is as good as the waves' would be."""
_MAX_DRIFT = 0.1
"""If η moved further than this during the waves, their estimate and Hessian are not trusted."""
_MIN_SKETCHED_WIDTH, _MIN_SKETCHED_CHUNKS, _MIN_COMPRESSION = 128, 32, 16
"""With fewer columns, chunks, or rows for each row of the sketch, an exact Hessian is as fast."""


class _NewtonResult(NamedTuple):
    solver: PlainSolver
    optimum: Optimum[Curvature]
    plan: Plan


def glm(data: Dataset, spec: Spec, settings: Settings) -> Steps[Estimate]:
    """Fit a generalised linear model by maximum likelihood."""
    result = yield from _maximise_with_sampled_levels(data, spec, settings)
    if not result:  # there are no categories, or the sample's levels would not do
        spec = yield from learn_from_data(data, spec)
        sample = yield from sample_of(data, spec, settings.seed)
        result = yield from _maximise(data, spec, settings, sample)
    estimate = _estimate_at(result, settings)
    if kind := settings.sandwich_kind(spec):
        return estimate.with_errors((yield from _sandwich_errors(kind, result, estimate.solution)))
    return estimate


def _maximise_with_sampled_levels(
    data: Dataset, spec: Spec, settings: Settings
) -> Steps[_NewtonResult | None]:
    """Maximise the likelihood of all the rows, and take the categories' levels from a sample.

    A sample usually has every level, so this saves the read that would find them. Return None if
    it cannot be tried, or if it fails, as when a later row has a new level.
    """
    if data.rows is None or not spec.needing_levels or any(map(spec.unlearnt, spec.needed)):
        return None
    try:
        sample = yield from sample_of(data, spec, settings.seed)
        counts = LevelCounter(spec, data.label).of(sample)
        guessed = (text for text, factor in spec.factors.items() if not factor.is_declared)
        if any(
            counts.categories[text].stray_word() for text in guessed if text in counts.categories
        ):
            return None  # only a read of all the rows can say which row that word is in
        spec = spec_with_levels(spec, counts)
        result = yield from _maximise(data, spec, settings, sample)
    except LongIds:
        raise
    except InputError:
        # Too few levels can cause several errors. Any other shows again once all are known.
        return None
    check_levels(data, spec, counts)
    return result


def _sandwich_errors(
    kind: type[Covariance[Any]], result: _NewtonResult, solution: Solution
) -> Steps[Errors]:
    """Read the rows' scores at the optimum, and return their robust or clustered errors.

    In a logit, a row with the regressors x, the outcome y and the mean μ has the score (y − μ)·x.
    That is the least-squares score w·e·x for the working weight w = μ(1 − μ) and the working
    residual e = (y − μ)/w. So the accumulator of least-squares scores serves every family.
    """
    design = result.solver.design
    covariance = kind(design.spec, solution, effects=(), by_qr=result.solver.by_qr)
    # The working response is a residual already, so zero coefficients just pick out its column.
    to_residuals = residual_matrix(solution.factor, np.zeros_like(solution.kept_coefficients))
    scores = Scores(design.spec, solution.columns.shift, to_residuals, covariance)
    working = WorkingResponse(scores, design, result.optimum.theta)
    total = yield from read(working, stage=scores.stage)
    score_sums = total.value.inner
    return covariance.errors(score_sums.meat, solution)


def _maximise(
    data: Dataset, spec: Spec, settings: Settings, sample: list[Batch]
) -> Steps[_NewtonResult]:
    """Maximise the likelihood of all the rows, starting from a sample, which this empties."""
    shape, ridge, seed = shape_of(data, spec), settings.options.ridge, settings.seed
    plan = admit_on(exact_plan(shape, "Newton's method, with exact Hessians."), data.runner)
    # A sandwich is valid only at the exact optimum, whatever accuracy was asked for.
    is_exact = settings.options.accuracy == "full" or bool(settings.sandwich_kind(spec))
    with blas_threads_for(shape.d), np.errstate(all="ignore"):
        start = yield from start_from(sample, spec, ridge / shape.n)
        sample.clear()  # frees its memory
        solver = PlainSolver(start.design, ridge, _reported_information(spec, settings))
        theta, trusted = start.theta, False
        if shape.n > _MIN_ROWS_PER_SAMPLED_ROW * start.rows and len(chunks_of(data.table)) > 1:
            sketch = None if is_exact else _sketch_for(data, start.design, settings)
            if first := (yield from read_in_waves(data, start, ridge, seed, sketch)):
                solver.learn_from_waves(first)
                theta, trusted = first.theta, first.drift < _MAX_DRIFT
                if sketch and trusted and (optimum := (yield from solver.by_gradients(first))):
                    return _NewtonResult(solver, optimum, _plan_with_sketch(plan, sketch))
        tolerance = FULL_TOLERANCE if is_exact else _STATISTICAL_TOLERANCE
        optimum = yield from irls(
            solver, theta, start.intercept_only, tolerance, MAX_READS, trusted
        )
    return _NewtonResult(solver, require_found(optimum), plan)


def _estimate_at(result: _NewtonResult, settings: Settings) -> Estimate:
    """Return the estimate at the optimum, with classical errors from the last Hessian."""
    solver, optimum, plan = result
    spec, theta, step = solver.design.spec, optimum.theta, optimum.step
    found = step.details
    sums, root = found.total.value, found.roots[_reported_information(spec, settings)]
    # No read follows the last step s. By Taylor's formula it lowers the deviance by 2gᵀs − sᵀHs.
    fall = 2 * sums.gradient @ step.change - np.square(found.roots["observed"] @ step.change).sum()
    deviance = max(0.0, float(optimum.sums.deviances[-1] - fall))
    solution = solver.factor_hessian(root, found.total.kept)
    # A collinear column's coefficient moves onto the columns that it depends on, which leaves η.
    kept, null_space = solution.factor.kept, solution.factor.null_space
    solution = replace(
        solution,
        kept_coefficients=(theta - null_space @ np.delete(theta, kept))[kept, None],
        residual_norms=np.sqrt([deviance]),
        total_norms=np.array([math.nan]),
        dispersion=step.dispersion,
        converged=optimum.converged,
        error_model=IsotropicModel(np.array([found.sketch_error])),
        sketch_rows=found.sketch_rows,
        eps=None if found.sketch_rows else 0.0,
    )
    log_likelihood = cast(SaturatedLikelihood, solver.outcomes).log_likelihood(
        deviance, step.dispersion
    )
    separated = find_separated(optimum, solution, sums.max_sizes, spec)
    ones = int(spec.intercept)
    return Estimate(
        spec=spec,
        solution=solution,
        predictor=LinearPredictor.of(solution),
        plan=plan,
        dropped=found.total.counts.dropped,
        spreads=np.r_[norms(root[ones:, ones:]), abs(root[0, 0]) if ones else 0.0],
        likelihood=Likelihood(deviance, log_likelihood, separated),
    )


def _reported_information(spec: Spec, settings: Settings) -> str:
    """Return the information whose Hessian the errors use. We follow statsmodels."""
    is_canonical = spec.family.link == DISTRIBUTIONS[spec.family.name].canonical_link
    return "observed" if is_canonical or settings.sandwich_kind(spec) else "expected"


def _sketch_for(data: Dataset, design: Design, settings: Settings) -> Operator | None:
    """Return the sketch that the waves' Hessians should use, or None if they should be exact."""
    operator, method = hessian_operator(design, settings.seed), settings.sizes.method
    is_wide = len(design.number_places) >= _MIN_SKETCHED_WIDTH and not design.dummy_places
    is_cheaper = is_wide and len(chunks_of(data.table)) >= _MIN_SKETCHED_CHUNKS
    is_wanted = method == "progressive" or (method == "auto" and is_cheaper)
    compression = data.count() // operator.sketch_rows
    return operator if is_wanted and compression >= _MIN_COMPRESSION else None


def _plan_with_sketch(plan: Plan, sketch: Operator) -> Plan:
    reason = "Newton's method, with exact gradients and a sketched Hessian."
    plan = replace(plan, method="progressive", exact=False, reason=reason)
    return replace(plan, sketch_rows=sketch.sketch_rows, pool_size=sketch.pool_size)
