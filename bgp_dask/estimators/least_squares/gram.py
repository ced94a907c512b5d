"""The Gram method, which is exact in one read.

A Gram matrix XᵀX squares the condition number of X. So a pilot is first fitted to a few rows, and
the Gram matrix is summed in coordinates in which those rows are well conditioned.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from ...accumulators.gram import Gram, GramTotal, columns_among
from ...accumulators.sample import Sample, middle_values
from ...data.dataset import Dataset
from ...data.reads import Share, Steps, Total, read
from ...data.table import Table
from ...errors import warn
from ...formula.spec import Spec
from ...linalg.columns import ColumnOrder
from ...linalg.gram import GramSolution, solve_gram
from ...linalg.matrices import in_safe_range
from ...linalg.pilot import Pilot, fit_pilot
from ...linalg.solution import Rounding
from ...messages import setting
from ...sketching.admission import admit
from ...sketching.plans import Plan, Shape
from ..survey import check_levels, learn_from_data, spec_with_levels
from .problem import FirstSolve, LeastSquaresProblem, require_features
from .qr import by_qr

_MIN_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 2048, 4
"""A larger pilot judges the conditioning better, and takes longer to factor on the driver."""
_MIN_ROWS_PER_PILOT_ROW = 2
"""If the pilot would be a larger part of the data, one QR of all the rows is as fast."""
_RAW_PLACES, _DECODED_PLACES, _MIN_CHUNKS_FOR_PLACES = 8, 3, 8
"""Data is often sorted, so a pilot's rows come from several places. Each may decode a chunk."""
_MAX_UNHASHED_WIDTH = 160
"""Up to this width a checksum would slow the read more than a rare second Gram matrix does."""


def pilot_rows(width: int) -> int:
    """Return how many rows a pilot for so many columns is fitted to."""
    return max(_MIN_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * width)


def is_short(shape: Shape) -> bool:
    """Return whether a pilot would be so large a share of the rows that QR should factor all."""
    return shape.n <= _MIN_ROWS_PER_PILOT_ROW * pilot_rows(shape.width)


def by_gram(problem: LeastSquaresProblem, plan_for: Callable[[Spec], Plan]) -> Steps[FirstSolve]:
    """Solve from the Gram matrix, or by QR if that would lose too many digits.

    The same read counts the rows and finds the levels, so the plan is made only afterwards.
    """
    data, spec = problem.data, problem.spec
    if data.rows is not None:
        admit(plan_for(spec), data)  # refuses early what is too large even with no dummies
    if not (pilot := (yield from pilot_of(data, spec))):
        spec = yield from learn_from_data(data, spec)
        require_features(spec)
        return (yield from _by_qr_instead(replace(problem, spec=spec), plan_for))
    is_narrow = len(pilot.shift) <= _MAX_UNHASHED_WIDTH
    is_last = problem.is_one_read or (is_narrow and not problem.has_sandwich)
    total = yield from read(Gram(spec, pilot, data.label), is_last=is_last)
    if not spec.levels:
        spec = spec_with_levels(spec, total.value.levels)
        check_levels(data, spec, total.value.levels)
    require_features(spec)
    problem, plan = replace(problem, spec=spec), admit(plan_for(spec), data)
    solved = solved_gram(total, pilot, spec, problem.ridge)
    is_rough = problem.accuracy == "sketch"
    if solved is None or not (solved.is_usable or is_rough):
        return (yield from _by_qr_instead(problem, plan_for))
    if is_rough and (not solved.is_usable or cast(Rounding, solved.solution.rounding).matters):
        warn(
            "One read could not tell nearly collinear columns apart, so the rank or the last "
            "digits may be wrong. Fit with " + setting("accuracy", "full") + " to settle them."
        )
    return FirstSolve(problem, plan, solved.solution, total.with_value(solved.triangle))


def pilot_of(data: Dataset, spec: Spec) -> Steps[Pilot | None]:
    """Fit a pilot to a few rows. Return None if their squares would leave the range."""
    width = spec.n_numbers + spec.n_outcomes
    count = pilot_rows(width + spec.intercept)
    shares = None if data.rows is None else _places(data.table, count)
    sample = Sample(spec, count + _RAW_PLACES)
    batches = (yield from read(sample, shares=shares, is_sample=True, stage="")).value
    own = (np.column_stack([b.numbers.matrix(), b.outcomes.matrix(), b.scale]) for b in batches)
    rows, shift = np.vstack([np.empty((0, width + 1)), *own]), np.zeros(width)
    if spec.intercept and len(rows):
        shift = middle_values(rows[:: max(1, len(rows) // 256), :-1])
    return fit_pilot(rows, shift, spec.n_outcomes, spec.intercept)


def solved_gram(
    total: Total[GramTotal], pilot: Pilot, spec: Spec, ridge: float = 0.0
) -> GramSolution | None:
    """Solve a spec from its sums. Return None if the squares of its columns left the range."""
    sums, levels, column_sums = total.value
    gram, dummies = sums.with_dummies()
    width, lengths = len(sums.gram), np.sqrt(sums.gram.diagonal())
    underflowed = ((lengths == 0) & (column_sums != 0))[: pilot.targets.start].any()
    if (underflowed and not len(pilot.order)) or not (
        np.isfinite(gram).all() and in_safe_range(lengths)
    ):
        return None
    chosen = columns_among(spec, levels, dummies)
    shift = np.r_[pilot.shift, np.zeros(len(gram) - len(pilot.shift))][chosen]
    columns = ColumnOrder(spec.n_features, spec.n_outcomes, spec.intercept, shift)
    # Counts are exact, but weights can hide a row that tells two dummies apart.
    sure = math.inf if spec.weights is None else max(0, len(dummies) + spec.intercept - 1)
    design = np.r_[chosen, [width - 1] * spec.intercept].astype(np.intp)
    return solve_gram(gram, pilot, design, columns, total.kept, ridge, sure)


def _places(table: Table, count: int) -> list[Share]:
    """Choose about `count` rows, from several places where that is cheap."""
    n, is_raw = table.rows or 0, table.is_fast_to_read
    places = _RAW_PLACES if is_raw else _DECODED_PLACES
    if not is_raw and table.chunk_start(n // _MIN_CHUNKS_FOR_PLACES) in (0, n):
        places = 1
    wanted = (int(n * (1 - 1 / _RAW_PLACES) * i / max(1, places - 1)) for i in range(places))
    starts = sorted({0, *map(table.chunk_start, wanted)} - {n})
    each = -(-count // len(starts))
    spans = [range(a, min(b, a + each)) for a, b in itertools.pairwise([*starts, n])]
    return [Share(spans)] if is_raw else [Share([span]) for span in spans]


def _by_qr_instead(
    problem: LeastSquaresProblem, plan_for: Callable[[Spec], Plan]
) -> Steps[FirstSolve]:
    problem.data.count()
    plan = plan_for(problem.spec)
    reason = f"{plan.reason} A Gram matrix would have lost digits, so QR took its place."
    return (yield from by_qr(problem, replace(plan, reason=reason)))
