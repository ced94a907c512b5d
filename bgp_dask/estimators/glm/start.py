"""A first estimate, from a small sample of the rows."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit, ndtri

from ...accumulators.medians import middle_values
from ...arrays import Floats
from ...data.batch import Batch
from ...data.dataset import Budget, ModelRuns
from ...errors import InputError
from ...formula.spec import Model
from ...sketching.waves import chunks_of, shuffled
from .derivatives import Newton, NewtonSums
from .design import Layout
from .irls import Point, Tolerance, damped_step, minimise
from .sample import Sample

_SAMPLE_VALUES, _MIN_ROWS_PER_COLUMN, _MAX_ROWS = 2**22, 16, 2**16
_RAW_PLACES, _DECODED_PLACES = 32, 4
_MIN_KEPT, _SHIFT_ROWS = 64, 255
_ROUGH, _MAX_STEPS = Tolerance(0.3, math.inf), 30
_LINKS = {"logit": logit, "probit": ndtri, "log": np.log}
_NO_LIMIT = Budget(math.inf)


@dataclass(frozen=True, eq=False)
class Start:
    layout: Layout
    null: Floats
    """The estimate that has only an intercept."""
    sizes: Floats
    """The mean square of each column's values, without its zeros."""
    prior: Floats
    """A weak pull towards `null`, for a rough estimate from rows that may well be separated."""
    x: Floats
    hessian: Floats
    """Of the sample, at x."""
    rows: int


def sample_of(model: Model, runs: ModelRuns, seed: int) -> list[Batch]:
    """From several places, as data is often sorted. It reads all only if those have too few."""
    table, width = runs.table, sum(len(factor.labels) or 1 for factor in model.factors.values())
    each = Sample(max(min(_MAX_ROWS, _SAMPLE_VALUES // width), _MIN_ROWS_PER_COLUMN * width))
    if (table.rows or 0) > each.rows:
        is_raw = all(source.reads_raw for source in table.sources)
        chunks = shuffled(chunks_of(table), f"bgp-dask:sample:{seed}")
        chunks = sorted(chunks[: _RAW_PLACES if is_raw else _DECODED_PLACES], key=lambda c: c.start)
        ends, rows = [c.start for c in chunks[1:]] + [table.rows or 0], each.rows // len(chunks)
        spans = [
            range(c.start, min(end, c.start + rows)) for c, end in zip(chunks, ends, strict=True)
        ]
        shares = [(each, [span]) for span in spans]
        found = runs.run_on([(each, spans)] if is_raw else shares, model, width, "")
        if found.kept >= _MIN_KEPT:
            return found.value
    return runs.run(each, model, width).value


def start_from(sample: list[Batch], model: Model, ridge_per_row: float) -> Start:
    if not model.names:
        raise InputError("The terms have only one level among the kept rows, so nothing is fitted.")
    sample, ones = [replace(batch, model=model) for batch in sample], int(model.intercept)
    layout = Layout(model, np.zeros(len(model.names)))
    if model.intercept:
        head = [layout.columns(batch).numbers[:_SHIFT_ROWS] for batch in sample[:8]]
        layout.shift[layout.numbers - ones] = middle_values(np.vstack(head))
    null, noise = _null_model(sample, layout)
    squares, used = np.zeros((2, layout.unknowns))
    for numbers in (layout.columns(batch).numbers for batch in sample):
        squares[layout.numbers] += np.einsum("ij,ij->j", numbers, numbers)
        used[layout.numbers] += np.count_nonzero(numbers, axis=0)
    sizes = np.where(used > 0, squares / used.clip(1), 1.0)
    prior = noise * sizes
    rows = sum(batch.rows for batch in sample)
    weights = prior + ridge_per_row * rows * (np.arange(layout.unknowns) >= ones)

    def evaluate(x: Floats, move: Floats, shares: tuple[float, ...]) -> Point[NewtonSums]:
        sums = Newton(layout, x, move, shares, with_ranges=True).compute(iter(sample), _NO_LIMIT)
        gradient, tally = sums.gradient - weights * (x - null), sums.tally
        step = damped_step(sums.information["observed"].matrix + np.diag(weights), gradient)
        gain = bound = 0.0
        if step is not None:
            gain, bound = float(gradient @ step), layout.reach(step, sums.ranges)
        return Point(tally.deviances, tally.outward, tally.other, step, gain, bound, 1.0, sums)

    def penalty(x: Floats) -> float:
        return float(weights @ (x - null) ** 2)

    found = minimise(evaluate, null, null, penalty, _ROUGH, _MAX_STEPS, trusted=True)
    if not found:
        return Start(layout, null, sizes, prior, null, np.diag(prior), rows)
    x = found.x if found.converged or found.last.step is None else found.x - found.last.step
    return Start(
        layout, null, sizes, prior, x, found.last.found.information["observed"].matrix, rows
    )


def _null_model(sample: list[Batch], layout: Layout) -> tuple[Floats, float]:
    """And a row's variance under it, in the units of the information."""
    model, null = layout.model, np.zeros(layout.unknowns)
    y = np.concatenate([batch.y for batch in sample])
    w = np.concatenate([np.ones(b.rows) if b.weights is None else b.weights for b in sample])
    mean = w @ y / w.sum()
    if model.family.name == "binomial" or not mean:  # half an event keeps it off the limits
        mean = (mean * len(y) + 0.5) / (len(y) + 1)
    if model.intercept:
        null[0] = _LINKS[model.family.link](mean)
        if model.offset:
            offsets = np.hstack([batch.offset for batch in sample])
            top = offsets.max()
            typical = top + np.log(w @ np.exp(offsets - top) / w.sum())
            null[0] -= typical if model.family.link == "log" else offsets.mean()
    if not model.family.has_dispersion:
        return null, float(w.mean())
    return null, float(w @ (y - mean) ** 2 / len(y) / mean**model.family.power or w.mean())
