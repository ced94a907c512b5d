"""A formula with no absorbed effects: `lstsq`'s routes, and one more read for a sandwich."""

from dataclasses import replace

import numpy as np

from ...data.batch import NO_VALUE
from ...data.dataset import ModelRuns
from ...data.derived import finds_own_levels, is_plain, roles_of
from ...formula.spec import Model
from ...inference.covariances import require_no_underflow, with_sandwich
from ...inference.scores import Scores, data_changed
from ...linalg.matrices import norms, triangle_of
from ...linalg.products import MAX_GRAM_CONDITION, condition_of
from ...options import DataOptions, FitOptions, RegressOptions, SizeOptions
from ...sources.columns import CATEGORY
from ..estimate import Errors, LinearPredictor, Regression
from ..survey import learnt
from .base import Estimate
from .choice import estimate


def by_least_squares(model: Model, runs: ModelRuns, options: RegressOptions, seed: int) -> Estimate:
    model = learnt(model, runs, with_levels=not finds_own_levels(model))
    table, reading, runner = runs.table, runs.options, runs.runner
    plain, sandwich = is_plain(model, table), bool(model.clusters) or options.cov != "classical"
    data = DataOptions(
        missing=reading.missing if plain else "drop",
        absent_chunks="fill" if runs.has_warned else reading.absent_chunks,
        csv_options=reading.csv_options,
        intercept=model.intercept,
    )
    found = estimate(
        roles_of(model, table, reading.missing == "drop"),
        data,
        SizeOptions(method="gram" if sandwich else options.method),
        FitOptions(options.ridge, options.accuracy),
        seed,
        runner,
    )
    runs.has_warned = True
    if not model.levels:
        own = (each.levels for each in found.encoding.features if each.kind == CATEGORY)
        coded = (p[0][0] for p in model.products if model.factors[p[0][0]].is_category)
        model = replace(model, levels=dict(zip(coded, own, strict=True)))
    if plain:
        found = replace(found, causes={NO_VALUE: found.n_dropped} if found.n_dropped else {})
    solution, columns, errors = found.solution, found.solution.columns, Errors()
    unknowns, ones = solution.unknowns[:, 0], int(model.intercept)
    root = triangle_of(found.compressed[:, columns.order])
    if sandwich:
        require_no_underflow(norms(root))
        shift = np.r_[columns.feature_shift, [0.0] * ones, columns.target_shift]
        by_qr = (
            not model.clusters and condition_of(root[:, solution.factor.kept]) > MAX_GRAM_CONDITION
        )
        scores = Scores(model, shift, np.roll(unknowns, -ones), (), True, by_qr)
        before, total = runs.reads, runs.run(scores, model, len(shift))
        if total.kept != solution.n_rows:
            raise data_changed()
        solution, errors = with_sandwich(solution, model, total.value, options.cov, [])
        plan = replace(found.plan, reason="Robust and clustered errors need the exact Hessian.")
        found = replace(found, plan=plan, passes=found.passes + runs.reads - before)
    at_shift = float(unknowns[0] + columns.target_shift[0]) if ones else 0.0
    predictor = LinearPredictor(model, columns.feature_shift, unknowns[ones:], at_shift)
    regression = Regression(predictor, norms(root[ones:, ones:]), errors)
    return replace(found, solution=solution, regression=regression)
