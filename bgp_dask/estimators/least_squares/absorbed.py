"""Least squares with absorbed effects, in two reads.

The first sums the columns by level, which gives what the effects explain of each, and a first
estimate of the slopes. The second takes the effects off each row, so that the columns' products
lose no digits, and sums any sandwich.
"""

from dataclasses import replace

import numpy as np

from ...absorb.demeaning import COLLINEAR, ROUGHLY_COLLINEAR, demeaning_of, warn_of_lost_terms
from ...absorb.sums import EffectSums
from ...absorb.within import identified_columns, solve_within
from ...data.batch import require_no_overflow
from ...data.dataset import Dataset
from ...data.reads import Steps, read
from ...formula.spec import Spec
from ...inference.scores import Scores
from ...linalg.matrices import EPS, norms
from ...linalg.products import MAX_GRAM_CONDITION, condition_of
from ...sketching.admission import admit_on
from ...sketching.plans import exact_plan
from ..estimate import Estimate, LinearPredictor, Settings, shape_of
from ..survey import learn_from_data

_REASON = "Absorbed effects need the exact Hessian."
_MAX_MOVE = 1e-8
"""The scores are summed again if the residuals move by more than this share of their length."""
_MAX_READS = 4
"""The scores are summed at most this often. Only nearly collinear columns need more than once."""


def absorbed_least_squares(data: Dataset, spec: Spec, settings: Settings) -> Steps[Estimate]:
    """Fit the slopes to what the absorbed effects leave of the columns."""
    spec, ridge = (yield from learn_from_data(data, spec)), settings.options.ridge
    admit_on(exact_plan(shape_of(data, spec), _REASON), data.runner)
    first = yield from read(EffectSums(spec, bool(spec.weights)))
    demeaning, counts = demeaning_of(spec, first.value, settings.drop_singletons), first.counts
    del first  # the sums by level may be large

    root = demeaning.within_root()
    kept = identified_columns(root[:, :-1], demeaning.noise(ROUGHLY_COLLINEAR), bool(ridge))
    solution = solve_within(root, kept, counts.kept, ridge)
    by_qr = not kept.all() or condition_of(root[:, :-1]) > MAX_GRAM_CONDITION
    kind, slopes = settings.sandwich_kind(spec), solution.unknowns[:, 0]
    for _ in range(_MAX_READS):
        covariance = kind(spec, solution, demeaning.effects, by_qr) if kind else None
        residual = np.r_[-slopes, 1.0][:, None]
        scores = Scores(spec, demeaning.shift, residual, covariance, demeaning.effects, by_qr)
        sums = (yield from read(scores)).value
        require_no_overflow(sums.within.matrix)
        root = sums.within.root().copy()
        residuals = root[:, -1].copy()
        root[:, -1] += root[:, :-1] @ slopes  # the response again, in the residuals' place
        kept = identified_columns(root[:, :-1], demeaning.noise(COLLINEAR), bool(ridge))
        solution = solve_within(root, kept, sums.rows, ridge)
        moved = np.linalg.norm(root[:, :-1] @ (solution.unknowns[:, 0] - slopes))
        slopes = solution.unknowns[:, 0]
        rounding = 1e3 * EPS * (norms(root[:, :-1]) @ np.abs(slopes))
        is_settled = moved <= max(_MAX_MOVE * np.linalg.norm(residuals), rounding) or not kind
        if not by_qr and condition_of(root[:, :-1]) > 2 * MAX_GRAM_CONDITION:
            by_qr = True
        elif is_settled:
            break

    r_squared_within = float(solution.r_squared[0])
    weight, y, squares = sums.moments
    solution = replace(
        solution,
        absorbed_df=demeaning.absorbed_freedom,
        total_norms=np.sqrt([max(0.0, squares - y * y / weight)]),
        converged=demeaning.converged and bool(is_settled),
    )
    warn_of_lost_terms(spec, solution, root, demeaning.noise(COLLINEAR))
    shift, effects = demeaning.shift, demeaning.fixed_effects(slopes)
    estimate = Estimate(
        spec=spec,
        solution=solution,
        predictor=LinearPredictor(shift[:-1], slopes[:, None], shift[-1:], effects),
        plan=exact_plan(shape_of(data, spec), _REASON),
        dropped=counts.dropped,
        spreads=norms(root),
        singletons=counts.kept - sums.rows,
        r_squared_within=r_squared_within,
    )
    return estimate.with_errors(covariance.errors(sums.meat, solution)) if covariance else estimate
