"""A GLM's first estimate, which is fitted on the driver to a small sample of the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...accumulators.sample import SHIFT_ROWS, Sample, middle_values
from ...arrays import Floats
from ...data.batch import Batch
from ...data.dataset import Dataset
from ...data.partitions import chunks_of, shuffled
from ...data.reads import Share, Steps, read
from ...errors import InputError
from ...formula.spec import Spec
from .derivatives import Derivatives
from .design import Design
from .deviance import DevianceSums
from .families import DISTRIBUTIONS, LINKS
from .irls import NewtonStep, Tolerance, damped_step, irls

_SAMPLE_VALUES, _MIN_ROWS_PER_COLUMN, MAX_SAMPLE_ROWS = 2**22, 16, 2**16
"""A larger sample starts nearer the optimum, but each of its steps runs on the driver alone."""
_RAW_SPANS, _DECODED_SPANS = 32, 4
"""Data is often sorted, so the sample comes in several spans. Each may decode a chunk."""
_MIN_KEPT = 64
"""If a filter leaves fewer of the sampled rows, the whole source is searched for more."""
_SHIFT_BATCHES = 8
"""The columns' shift is taken from the first rows of this many batches, as data is often sorted."""
_ROUGH_TOLERANCE, _MAX_STEPS = Tolerance(eta_change=0.3, std_errors=math.inf), 30
"""The sample's own optimum is only near the data's, so finding it exactly would gain nothing."""


@dataclass(frozen=True, eq=False)
class Start:
    """What a sample shows of a GLM."""

    design: Design
    intercept_only: Floats
    """The unknowns of the model that has only an intercept."""
    mean_squares: Floats
    """The mean square of each column's values, without its zeros."""
    prior: Floats
    """The weights of a weak pull towards `intercept_only`, as a sample may be separated."""
    theta: Floats
    """The sample's estimate of the unknowns."""
    hessian: Floats
    """The sample's Hessian at theta."""
    rows: int


def sample_of(data: Dataset, spec: Spec, seed: int) -> Steps[list[Batch]]:
    """Return kept rows from a few places. The whole source is searched if those have too few."""
    table, n = data.table, data.count()
    width = sum(len(factor.labels) or 1 for factor in spec.factors.values())
    rows = max(min(MAX_SAMPLE_ROWS, _SAMPLE_VALUES // width), _MIN_ROWS_PER_COLUMN * width)
    if n > rows:
        chunks = shuffled(chunks_of(table), f"bgp-dask:sample:{seed}")
        starts = sorted(
            c.start for c in chunks[: _RAW_SPANS if table.is_fast_to_read else _DECODED_SPANS]
        )
        pairs = zip(starts, [*starts[1:], n], strict=True)
        spans = [range(start, min(end, start + rows // len(starts))) for start, end in pairs]
        shares = [Share(spans)] if table.is_fast_to_read else [Share([span]) for span in spans]
        found = yield from read(Sample(spec, rows), shares=shares, is_sample=True, stage="")
        if found.kept >= _MIN_KEPT:
            return found.value
    return (yield from read(Sample(spec, rows))).value


def start_from(sample: list[Batch], spec: Spec, ridge_per_row: float) -> Steps[Start]:
    """Choose the columns' shift, and fit the sample roughly.

    It asks for no read. It is a generator only because it shares `irls` with the full fit.
    """
    if not spec.n_features:
        raise InputError("The terms have only one level among the kept rows, so nothing is fitted.")
    sample, ones = [replace(batch, spec=spec) for batch in sample], int(spec.intercept)
    design = Design(spec, np.zeros(spec.n_features))
    if spec.intercept:
        head = [design.rows_of(batch).numbers[:SHIFT_ROWS] for batch in sample[:_SHIFT_BATCHES]]
        design.shift[spec.number_places] = middle_values(np.vstack(head))
    intercept_only, variance = _intercept_only_model(sample, design)
    squares, nonzero = np.zeros((2, design.n_unknowns))
    for numbers in (design.rows_of(batch).numbers for batch in sample):
        squares[design.number_places] += np.einsum("ij,ij->j", numbers, numbers)
        nonzero[design.number_places] += np.count_nonzero(numbers, axis=0)
    mean_squares = np.where(nonzero > 0, squares / nonzero.clip(1), 1.0)
    prior, rows = variance * mean_squares, sum(batch.rows for batch in sample)
    pull = prior + ridge_per_row * rows * (np.arange(design.n_unknowns) >= ones)
    solver = _SampleSolver(sample, design, intercept_only, pull)
    found = yield from irls(
        solver, intercept_only, intercept_only, _ROUGH_TOLERANCE, _MAX_STEPS, trusted=True
    )
    if not found:
        return Start(
            design, intercept_only, mean_squares, prior, intercept_only, np.diag(prior), rows
        )
    theta = found.theta if found.converged else found.theta - found.step.change
    return Start(design, intercept_only, mean_squares, prior, theta, found.step.details, rows)


@dataclass(frozen=True, eq=False)
class _SampleSolver:
    """The inner solver for rows that are in memory. A step's details are its Hessian."""

    sample: Sequence[Batch]
    design: Design
    intercept_only: Floats
    pull: Floats
    """The weights of a ridge penalty on each unknown's distance from `intercept_only`."""

    def penalty(self, theta: Floats) -> float:
        return float(self.pull @ (theta - self.intercept_only) ** 2)

    def step_at(
        self, theta: Floats, move: Floats, fractions: tuple[float, ...]
    ) -> Steps[tuple[DevianceSums, NewtonStep[Floats] | None]]:
        yield from ()  # it asks for no read
        sums = Derivatives(self.design, theta, move, fractions, with_max_sizes=True).of(self.sample)
        hessian = sums.hessians["observed"].matrix
        gradient = sums.gradient - self.pull * (theta - self.intercept_only)
        if (change := damped_step(hessian + np.diag(self.pull), gradient)) is None:
            return sums.deviance, None
        max_move = self.design.max_move(change, sums.max_sizes)
        return sums.deviance, NewtonStep(change, float(gradient @ change), max_move, 1.0, hessian)


def _intercept_only_model(sample: list[Batch], design: Design) -> tuple[Floats, float]:
    """Return the unknowns of a model with only an intercept, and the variance of a row's score."""
    spec, family = design.spec, design.spec.family
    intercept_only = np.zeros(design.n_unknowns)
    y = np.concatenate([batch.y for batch in sample])
    w = np.concatenate([np.ones(b.rows) if b.weights is None else b.weights for b in sample])
    mean = w @ y / w.sum()
    if family.name == "binomial" or not mean:  # half an event keeps it off the limits
        mean = (mean * len(y) + 0.5) / (len(y) + 1)
    if spec.intercept:
        intercept_only[0] = LINKS[family.link].function(mean)
        if spec.offset:
            offsets = np.hstack([batch.offset for batch in sample])
            top = offsets.max()
            typical = top + np.log(w @ np.exp(offsets - top) / w.sum())
            intercept_only[0] -= typical if family.link == "log" else offsets.mean()
    if not DISTRIBUTIONS[family.name].has_dispersion:
        return intercept_only, float(w.mean())
    return intercept_only, float(w @ (y - mean) ** 2 / len(y) / mean**family.power or w.mean())
