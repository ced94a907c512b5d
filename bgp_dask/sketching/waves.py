"""Reading the rows in waves: which chunks go in which wave, and the sketches of one wave."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ..accumulators.gradient import Gradient
from ..arrays import Floats, Indices
from ..data.batching import RowCounts
from ..data.partitions import shuffled
from ..data.reads import Read, Share, Steps
from ..engine.layout import even_runs
from ..formula.spec import Spec
from ..linalg.columns import ColumnOrder
from ..linalg.matrices import fast_r_factor
from ..sources.base import overlaps
from .blocks import Operator
from .plans import Plan, layout_of, threads_of
from .streaming import StreamingAccumulator

WAVE_ENDS = (1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
"""The share of the rows that has been read after each wave. The first wave is not sketched."""
SKETCHES_PER_WAVE = 2
"""Each wave is split among this many independent sketches.

More would make the error smaller, but each one has to be factored.
"""
FIRST_ROWS_PER_COLUMN = 8
"""The first wave has at least this many rows for each column, so that it gives a first estimate."""
SEGMENTS_PER_SKETCH = 2**32
"""Independent sketch i takes its draws from the segments that start at i times this."""


class WaveSketch(NamedTuple):
    """One sketch of some of a wave's rows, and what is known exactly of the same rows."""

    root: Floats
    """The sketch's R factor, in the solver's order, with residuals in place of the outcomes."""
    gram: Floats
    """The sketch's Gram matrix, of the same columns as `root`."""
    gradient: Floats
    """The exact Zᵀr, for the rows Z in the data's order of columns, and their residuals r."""
    squares: Floats
    """The exact ‖r‖² for each outcome."""
    tail: Floats
    """The Gram matrix of the outcomes and any ones."""
    rows: int
    counts: RowCounts


def waves_of(chunks: list[range], width: int, seed: int) -> list[list[range]]:
    """Shuffle two or more chunks, and cut them into two or more waves of growing size."""
    order = shuffled(chunks, f"bgp-dask:waves:{seed}")
    rows_read = np.cumsum([len(chunk) for chunk in order])
    n = rows_read[-1]
    first = min(max(WAVE_ENDS[0] * n, FIRST_ROWS_PER_COLUMN * width), rows_read[-2])
    wanted = [first, *(end * n for end in WAVE_ENDS if end * n > 1.5 * first)]
    ends = sorted({0, len(order), *(int(np.searchsorted(rows_read, rows)) + 1 for rows in wanted)})
    return [sorted(order[a:b], key=lambda chunk: chunk.start) for a, b in itertools.pairwise(ends)]


def sketch_wave(
    spec: Spec,
    columns: ColumnOrder,
    plan: Plan,
    seed: int,
    number: int,
    chunks: list[range],
    residual: Floats,
    stage: str,
    is_last: bool,
) -> Steps[list[WaveSketch]]:
    """Read the wave of this `number`, and return its sketches, each with its exact gradient.

    A row times the matrix `residual` gives that row's residuals at the current estimate.
    """
    operator, tail_scale = Operator.of(plan, seed), np.ones(columns.targets + columns.intercept)
    sketch = StreamingAccumulator(spec, columns.shift, operator)
    gradient = Gradient(spec, columns.shift, residual, tail_scale)
    factor = partial(_factored, residual, columns.order)
    parts = [chunks[i::SKETCHES_PER_WAVE] for i in range(min(SKETCHES_PER_WAVE, len(chunks)))]
    reads = []
    for i, part in enumerate(parts):
        first = (number * SKETCHES_PER_WAVE + i) * SEGMENTS_PER_SKETCH * operator.segment_rows
        shares = _shares(plan, part, first)
        reads.append(Read((sketch, gradient), shares, stage, is_last=is_last, then=factor))
    totals = yield reads
    return [
        WaveSketch._make((*sketched.value, *exact.value, sum(map(len, part)), exact.counts))
        for (sketched, exact), part in zip(totals, parts, strict=True)
    ]


def _shares(plan: Plan, chunks: list[range], first: int) -> list[Share]:
    """Number the chunks' rows consecutively from `first`, and give each task whole blocks."""
    layout, edges = layout_of(plan), [0, *itertools.accumulate(map(len, chunks))]
    size, threads = layout.block_rows, -(-threads_of(plan) // SKETCHES_PER_WAVE)
    shares = []
    for run in even_runs(-(-edges[-1] // size), layout.task_rows // size, threads):
        rows = range(run.start * size, run.stop * size)
        spans = [chunks[i][start:stop] for i, start, stop in overlaps(edges, [rows])]
        shares.append(Share(spans, first + rows.start))
    return shares


def _factored(residual: Floats, order: Indices, sketch: Floats) -> tuple[Floats, Floats]:
    """Put residuals in place of a sketch's outcomes, and return its R factor and Gram matrix."""
    ordered = sketch.take(order, axis=1)
    ordered[:, -residual.shape[1] :] = sketch @ residual
    gram = ordered.T @ ordered
    return fast_r_factor(ordered, gram), gram
