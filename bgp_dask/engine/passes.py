"""Passes over the rows that involve no sketch."""

from collections.abc import Iterator

import numpy as np

from ..planner import Plan
from ..planner.layout import pass_batch_rows
from ..sources import Design, RowStream
from ..sources.rows import Floats
from ..transform.shifting import shift_rows
from .blas import one_blas_thread
from .findings import require_rows
from .local import stop_if_cancelled
from .reduction import Partial, row_streams, run_reduction
from .runner import Runner

_SAMPLE_ROWS = 512


def typical_values(design: Design, plan: Plan, runner: Runner) -> Floats:
    """A value from the middle of each column's first kept rows.

    It is one of the column's own values, so subtracting it from its neighbours is exact.
    """
    calls = [(_medians, design.rows(0, _SAMPLE_ROWS))]
    values = run_reduction(runner, "sampling", calls, design, reported=False)
    if not values.kept:
        calls = [(_medians, stream) for stream in row_streams(design, plan)]
        values = run_reduction(runner, "sampling further", calls, design, _first_found)
    require_rows(values, design, runner)
    return values.value


def _medians(stream: RowStream) -> Partial:
    """Of the kept rows in the first run of rows that has any."""
    sample: list[Floats] = []
    while not stream.kept and stream.position < stream.stop:
        stop_if_cancelled()
        sample = []
        for batch in stream.batches(_SAMPLE_ROWS):
            sample.append(np.hstack(batch.values)[batch.scale != 0])
            if not np.isfinite(sample[-1]).all():
                batch.require_finite(np.array([np.nan]))
    rows = np.vstack(sample)
    middle = len(rows) // 2
    medians = np.partition(rows, middle, axis=0)[middle].copy() if len(rows) else np.empty(0)
    return Partial.after(stream, medians, np.zeros(0))


def _first_found(left: Floats, right: Floats) -> Floats:
    return left if len(left) else right


def exact_triangle(design: Design, plan: Plan, runner: Runner) -> Partial:
    """The R factor of all the design's rows, by a tree of QR factorisations."""
    calls = [(_triangle, stream) for stream in row_streams(design, plan)]
    return run_reduction(runner, "factoring", calls, design, _stacked_triangle)


def _triangle(stream: RowStream) -> Partial:
    width = stream.recipe.width
    triangle, sums = np.empty((0, width)), np.zeros(width)
    for rows in dense_batches(stream, pass_batch_rows(width), sums):
        triangle = _stacked_triangle(triangle, rows)
    return Partial.after(stream, triangle, sums)


def _stacked_triangle(upper: Floats, lower: Floats) -> Floats:
    with one_blas_thread():
        return np.asarray(np.linalg.qr(np.vstack([upper, lower]), mode="r"))


def dense_batches(stream: RowStream, rows: int, sums: Floats) -> Iterator[Floats]:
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
