"""The estimator for least squares with no absorbed effects, which serves `lstsq` and `regress`."""

from ...data.dataset import Dataset
from ...data.reads import Steps, read
from ...engine.blas import blas_threads_for
from ...formula.spec import Spec
from ...inference.scores import Scores
from ...linalg.matrices import in_safe_range, norms, r_factor
from ...linalg.products import MAX_GRAM_CONDITION, condition_of, require_no_underflow
from ...linalg.steps import residual_matrix
from ..estimate import Estimate, Settings
from ..survey import learn_from_data
from .choice import first_solve
from .refinement import refine


def least_squares(data: Dataset, spec: Spec, settings: Settings) -> Steps[Estimate]:
    """Solve in one read, refine that as far as was asked for, and then sum any sandwich."""
    # A Gram matrix finds its own levels, unless dummies are multiplied by something.
    spec = yield from learn_from_data(data, spec, with_levels=spec.forms_dummies)
    with blas_threads_for(spec.n_numbers):
        problem, plan, solution, total = yield from first_solve(data, spec, settings)
        solution = yield from refine(problem, solution)
    spec, columns, by_qr = problem.spec, solution.columns, False
    estimate = Estimate.of(spec, solution, plan, total.counts.dropped, total.value)
    if not (kind := settings.sandwich_kind(spec)):
        return estimate
    if spec.formula:  # its sandwich is summed whole, and squares the columns
        rows = total.value[:, columns.order]
        require_no_underflow(lengths := norms(rows))
        condition = condition_of(r_factor(rows[:, solution.factor.kept]))
        by_qr = condition > MAX_GRAM_CONDITION or not in_safe_range(lengths)
    covariance = kind(spec, solution, (), by_qr)
    residual = residual_matrix(solution.factor, solution.kept_coefficients)
    stage = None if spec.formula else f"pass {data.passes + 1}: robust errors"
    scores = yield from read(Scores(spec, columns.shift, residual, covariance), stage=stage)
    return estimate.with_errors(covariance.errors(scores.value.meat, solution))
