"""The exact answer in one read, from a Gram matrix in a pilot's coordinates."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from ...accumulators.findings import require_rows
from ...accumulators.gram import Gram, GramSums
from ...accumulators.medians import middle_values
from ...accumulators.sample import sampled
from ...arrays import Floats, Indices
from ...data.design import Design, Shape
from ...data.opening import blank_counts, checked_rows, design_with_levels, surveyed, unsurveyed
from ...data.rows import ENDLESS
from ...engine.passes import run_pass
from ...engine.reduction import Partial
from ...engine.runner import Runner
from ...errors import InputError, warn
from ...formula.encoding import Encoding
from ...linalg.columns import Columns
from ...linalg.gram import GramSolution, solve_gram
from ...linalg.matrices import in_safe_range
from ...linalg.pilot import Pilot, fit_pilot
from ...linalg.solution import Rounding
from ...sketching.admission import admit
from ...sketching.plans import Plan
from ...sources.columns import CATEGORY
from .base import Estimate, Problem, finished
from .qr import by_qr

_MIN_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 2048, 4
_MIN_PILOTS = 2


def pilot_rows(width: int) -> int:
    return max(_MIN_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * width)


def is_short(shape: Shape) -> bool:
    """Whether a pilot would be so large a share of the rows that QR should factor them all."""
    return shape.n <= _MIN_PILOTS * pilot_rows(shape.width)


def by_gram(problem: Problem, planned: Callable[[Design], Plan]) -> Estimate:
    """The design is `unsurveyed`, so it can be planned only once it has been read."""
    draft, runner = problem.design, problem.runner
    if draft.span != ENDLESS:
        admit(planned(draft), draft, runner)  # refuses early what is too large even with no dummies
    pilot = pilot_of(draft, runner)
    read = pilot and summed(draft, pilot, runner)
    if not pilot:
        return _by_qr_instead(problem, _surveyed(draft, runner), planned)
    if not read:  # the partitions were cut wrongly, or an error needs its row's true number
        known = unsurveyed(_surveyed(draft, runner).roles, draft.options, runner.remote)
        return by_gram(replace(problem, design=cast(Design, known)), planned)
    total, span = read
    sums = total.value
    require_rows(total, replace(draft, span=span), runner)
    design = design_with_levels(draft.roles, draft.options, span, sums.counts)
    plan = admit(planned(design), design, runner)
    solved, column_sums = solved_sums(total, pilot, design.encoding, draft, problem.options.ridge)
    if solved:
        design = design.shifted(solved.solution.columns.shift)
    one_read = problem.accuracy == "sketch"
    if solved is None or not (solved.resolved or one_read):
        design.sources[0].reads += 1
        return _by_qr_instead(problem, design, planned)
    if one_read and (not solved.resolved or cast(Rounding, solved.solution.rounding).matters):
        warn(
            "One read could not tell nearly collinear columns apart, so the rank or the last "
            'digits may be wrong. Fit with accuracy="full" to settle them.'
        )
    first = replace(total.with_value(solved.triangle), sums=column_sums)
    return finished(replace(problem, design=design), plan, first, solved.solution)


def pilot_of(draft: Design, runner: Runner) -> Pilot | None:
    encoder = draft.encoder
    sample, shift = sampled(draft, pilot_rows(encoder.width), runner), encoder.shift
    if encoder.intercept and len(sample):
        shift = middle_values(sample[:: max(1, len(sample) // 256), :-1])
    return fit_pilot(sample, shift, len(draft.encoding.targets), encoder.intercept)


def summed(draft: Design, pilot: Pilot, runner: Runner) -> tuple[Partial[GramSums], range] | None:
    """The sums, and the rows that there were. None if the source must be counted first."""
    names = tuple(column.name for column in draft.encoding.features if column.kind == CATEGORY)
    each = Gram(pilot, blank_counts(draft.roles, draft.options), names)
    if draft.span != ENDLESS:
        return run_pass(each, draft, runner), draft.span
    try:
        total = run_pass(each, draft, runner)
    except InputError:
        return None
    for i, source in enumerate(draft.sources):
        source.counted([logs[i] for logs in total.value.logs])
    if any(source.rows is None for source in draft.sources):
        draft.sources[0].reads += 1
        return None
    return total, checked_rows(draft.sources)


def solved_sums(
    total: Partial[GramSums], pilot: Pilot, encoding: Encoding, draft: Design, ridge: float = 0.0
) -> tuple[GramSolution | None, Floats]:
    """And the sum of each of the encoding's columns. None if their squares left the range."""
    sums, intercept = total.value, draft.encoder.intercept
    gram, chosen, column_sums = _assembled(sums, encoding, intercept)
    lengths = np.sqrt(gram.diagonal()[: len(sums.gram)])
    underflowed = (
        not len(pilot.order) and ((lengths == 0) & (sums.sums != 0))[: pilot.targets.start].any()
    )
    if underflowed or not np.isfinite(gram).all() or not in_safe_range(lengths):
        return None, column_sums[chosen]
    shift = np.r_[pilot.shift, np.zeros(len(gram) - len(pilot.shift))][chosen]
    features, targets = len(encoding.feature_names), len(encoding.targets)
    columns = Columns(features, targets, intercept, shift[: features + targets])
    # Counts are exact, but weights can hide a row that tells two dummies apart.
    sure = math.inf if encoding.weights is None else max(0, len(sums.by_level) + intercept - 1)
    return solve_gram(gram, pilot, chosen, columns, total.kept, ridge, sure), column_sums[chosen]


def _surveyed(draft: Design, runner: Runner) -> Design:
    inputs = tuple(replace(each, discovering=False) for each in draft.inputs)
    return surveyed(
        replace(draft.roles, inputs=inputs), draft.options, runner.compute, runner.remote
    )


def _by_qr_instead(problem: Problem, design: Design, planned: Callable[[Design], Plan]) -> Estimate:
    plan = planned(design)
    reason = f"{plan.reason} A Gram matrix would have lost digits, so QR took its place."
    return by_qr(replace(problem, design=design), replace(plan, reason=reason))


def _assembled(
    sums: GramSums, encoding: Encoding, intercept: bool
) -> tuple[Floats, Indices, Floats]:
    """The Gram matrix with every level's dummy; which of its columns are the design's; their sums.

    The category with the most levels comes first, as its dummies are orthogonal.
    """
    width, names = len(sums.gram), sorted(sums.by_level, key=lambda n: -len(sums.by_level[n]))
    edges = [*itertools.accumulate((len(sums.by_level[name]) for name in names), initial=width)]
    at = {name: slice(*pair) for name, pair in zip(names, itertools.pairwise(edges), strict=True)}
    gram, column_sums = np.zeros((edges[-1],) * 2), np.zeros(edges[-1])
    gram[:width, :width], column_sums[:width] = sums.gram, sums.sums
    for name, table in sums.by_level.items():
        gram[at[name], :width], gram[:width, at[name]] = table[:, :width], table[:, :width].T
        gram[at[name], at[name]], column_sums[at[name]] = np.diag(table[:, -2]), table[:, -1]
    for (a, b), table in sums.pairs.items():
        gram[at[a], at[b]], gram[at[b], at[a]] = table, table.T
    numbers = itertools.count()
    chosen: list[int] = []
    for column in (*encoding.features, *encoding.targets):
        if column.kind == CATEGORY:
            levels = column.levels[encoding.drop_first :]
            chosen += [*(at[column.name].start + sums.counts.places(column.name, levels))]
        else:
            chosen.append(next(numbers))
    return gram, np.array(chosen + [width - 1] * intercept, np.intp), column_sums
