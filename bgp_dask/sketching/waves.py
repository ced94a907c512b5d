"""The progressive route's reads: which rows go in which wave, and the sketches of one wave."""

import hashlib
import itertools
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import Task, TaskRef

from ..accumulators.dense import Arrays, Summing
from ..arrays import Floats, Indices
from ..data.design import Design
from ..data.rows import RowStream
from ..data.table import Table
from ..engine.blas import one_blas_thread
from ..engine.layout import tasks_for
from ..engine.passes import add_pass
from ..engine.reduction import Partial, add_layer
from ..engine.runner import Runner, Tasks
from ..kernels.gradient import GradientSums
from ..linalg.matrices import quick_triangle
from ..sources.base import Source, overlaps
from .blocks import Operator
from .plans import Plan
from .streaming import streamed

WAVE_ENDS = (1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
"""The share of the rows that has been read after each wave. The first is not sketched."""
SKETCHES_PER_WAVE = 2
FIRST_ROWS_PER_COLUMN = 8
_MAX_CHUNKS = 512
_SEGMENTS_PER_SKETCH = 2**32
"""Sketch i takes its draws from the segments that start at i times this."""


def chunks_of(source: Source | Table) -> list[range]:
    """Runs of whole stored chunks. They depend on nothing but the source."""
    n = source.rows or 0
    starts = (source.chunk_start(n * i // _MAX_CHUNKS) for i in range(_MAX_CHUNKS))
    return [range(*pair) for pair in itertools.pairwise(sorted({0, *starts, n}))]


def waves_of(chunks: list[range], width: int, seed: int) -> list[list[range]]:
    """There are at least two, if there are two chunks."""
    order = shuffled(chunks, f"bgp-dask:waves:{seed}")
    read = np.cumsum([len(chunk) for chunk in order])
    first = min(max(WAVE_ENDS[0] * read[-1], FIRST_ROWS_PER_COLUMN * width), read[-2])
    wanted = [first, *(end * read[-1] for end in WAVE_ENDS if end * read[-1] > 1.5 * first)]
    ends = sorted({0, len(order), *(int(np.searchsorted(read, rows)) + 1 for rows in wanted)})
    return [sorted(order[a:b], key=lambda chunk: chunk.start) for a, b in itertools.pairwise(ends)]


def shuffled(chunks: list[range], key: str) -> list[range]:
    """The halves take turns, so that every wave has rows from all over a source that drifts."""
    if len(chunks) < 2:
        return chunks
    half = len(chunks) // 2
    pairs = itertools.zip_longest(
        shuffled(chunks[:half], key + "0"), shuffled(chunks[half:], key + "1")
    )
    coins = hashlib.shake_128(key.encode()).digest(len(chunks) - half)
    turns = (pair[::-1] if coin & 1 else pair for pair, coin in zip(pairs, coins, strict=True))
    return [chunk for pair in turns for chunk in pair if chunk]


@dataclass(frozen=True, eq=False)
class _SketchAndGradient(Summing):
    stage = "sketching"
    operator: Operator
    residual: Floats

    def compute(self, rows: RowStream) -> Arrays:
        encoder, unused = rows.encoder, np.zeros(rows.encoder.width)
        tail_scale = np.ones(self.residual.shape[1] + encoder.intercept)
        sums = GradientSums(encoder.shift, self.residual, tail_scale)
        sketch = streamed(
            self.operator, rows, lambda b: sums.add(b.values[0], b.y, b.scale, unused)
        )
        return sketch, *sums.total()


def sketch_wave(
    design: Design,
    plan: Plan,
    seed: int,
    number: int,
    chunks: list[range],
    residual: Floats,
    order: Indices,
    runner: Runner,
    stage: str,
) -> list[Partial[Arrays]]:
    """For each of the wave's sketches: `_factored`, and then what `GradientSums` has."""
    tasks: Tasks = {}
    each, totals, counted = _SketchAndGradient(Operator.of(plan, seed), residual), [], []
    for i in range(min(SKETCHES_PER_WAVE, len(chunks))):
        first = (number * SKETCHES_PER_WAVE + i) * _SEGMENTS_PER_SKETCH * plan._segment_rows
        partitions = _partitions(design, plan, chunks[i::SKETCHES_PER_WAVE], first)
        total, leaves = add_pass(tasks, each, partitions)
        totals.append(total)
        counted += leaves
    keys = add_layer(tasks, "factoring", ((_factored, TaskRef(k), residual, order) for k in totals))
    return runner.run(tasks, design.dask_arrays, keys, stage, counted)


def _partitions(design: Design, plan: Plan, chunks: list[range], first: int) -> list[Task]:
    """The chunks count as consecutive rows from `first`, and tasks take whole blocks of those."""
    layout, edges = plan._layout, [0, *itertools.accumulate(map(len, chunks))]
    size, threads = layout.block_rows, -(-plan._resources.threads // SKETCHES_PER_WAVE)
    partitions = []
    for run in tasks_for(-(-edges[-1] // size), layout.task_rows // size, threads):
        rows = range(run.start * size, run.stop * size)
        spans = [chunks[i][start:stop] for i, start, stop in overlaps(edges, [rows])]
        partitions.append(design.stream(spans, first + rows.start))
    return partitions


def _factored(total: Partial[Arrays], residual: Floats, order: Indices) -> Partial[Arrays]:
    """The sketch, with residuals for its targets, becomes its R factor and its Gram matrix."""
    sketch, *rest = total.value
    with one_blas_thread(), np.errstate(all="ignore"):
        ordered = sketch.take(order, axis=1)
        ordered[:, -residual.shape[1] :] = sketch @ residual
        gram = ordered.T @ ordered
        return replace(total, value=(quick_triangle(ordered, gram), gram, *rest))
