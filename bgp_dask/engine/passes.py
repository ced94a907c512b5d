"""Passes over the rows that involve no sketch."""

from collections.abc import Iterator

import numpy as np

from ..planner import Plan
from ..planner.layout import pass_batch_rows
from ..sources import Design, RowStream
from ..sources.rows import Floats
from ..transform.shifting import shift_rows
from .blas import one_blas_thread
from .local import stop_if_cancelled
from .reduction import Partial, add_layer, row_streams, run_reduction
from .runner import Runner, Tasks

_SAMPLE_ROWS = 512


def typical_values(design: Design, runner: Runner) -> Floats:
    """A value from the middle of each column's first rows.

    It is one of the column's own values, so subtracting it from its neighbours is exact.
    """
    tasks: Tasks = {}
    add_layer(tasks, "sampling", [(_medians, design.rows(0, _SAMPLE_ROWS))])
    return runner.compute(tasks, design.dask_arrays)[0]


def _medians(stream: RowStream) -> Floats:
    sample = next(_dense_batches(stream, _SAMPLE_ROWS, np.zeros(stream.recipe.width)))
    middle = len(sample) // 2
    return np.partition(sample, middle, axis=0)[middle, : len(stream.recipe.shift)].copy()


def exact_triangle(design: Design, plan: Plan, runner: Runner) -> Partial:
    """The R factor of all the design's rows, by a tree of QR factorisations."""
    calls = [(_triangle, stream) for stream in row_streams(design, plan)]
    return run_reduction(runner, "factoring", calls, design, _stacked_triangle)


def _triangle(stream: RowStream) -> Partial:
    width = stream.recipe.width
    triangle, sums = np.empty((0, width)), np.zeros(width)
    for rows in _dense_batches(stream, pass_batch_rows(width), sums):
        triangle = _stacked_triangle(triangle, rows)
    return Partial.after(stream, triangle, sums)


def _stacked_triangle(upper: Floats, lower: Floats) -> Floats:
    with one_blas_thread():
        return np.asarray(np.linalg.qr(np.vstack([upper, lower]), mode="r"))


def _dense_batches(stream: RowStream, rows: int, sums: Floats) -> Iterator[Floats]:
    """The design's rows, `rows` at a time in one reused array. Adds their sums to `sums`."""
    buffer = np.empty((min(rows, stream.stop - stream.position), stream.recipe.width))
    while stream.position < stream.stop:
        stop_if_cancelled()
        filled = 0
        for batch in stream.batches(rows):
            for place, values, shift in batch.columns():
                shift_rows(values, batch.scale, shift, buffer[filled:], place.start, sums[place])
            batch.require_finite(sums)
            filled += len(batch)
        yield buffer[:filled]
