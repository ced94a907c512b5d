"""Cutting a table's rows into tasks, and into chunks that can be read in any order."""

import hashlib
import itertools
import math

from ..engine.layout import BLOCK_BYTES
from .table import Table

MAX_TASK_ROWS, MIN_TASK_ROWS = 2**23, 2**12
"""A long task has fewer totals to merge. A short one is quicker to cancel, or to repeat."""
_MAX_CHUNKS = 512
"""More chunks shuffle sorted rows better, and each one costs a little to open."""


def max_task_rows(table: Table, wanted: int | None = None) -> int:
    """Return the most rows that one task should read. It does not depend on the workers."""
    if dask_input_row_bytes := sum(source.dask_input_row_bytes for source in table.sources):
        return max(1, BLOCK_BYTES // dask_input_row_bytes)
    return max(wanted or MAX_TASK_ROWS, table.source.chunk_rows)


def task_spans(table: Table, threads: int, most: int, least: int | None = None) -> list[range]:
    """Cut the rows evenly among the threads, between the source's chunks where those are near."""
    n, least = table.rows or 0, min(most, least or MIN_TASK_ROWS)
    count, edges = min(math.ceil(n / most / threads) * threads, math.ceil(n / least)), {0, n}
    for row in (n * i // count for i in range(1, count)):
        near = table.chunk_start(row)
        edges.add(near if abs(near - row) < n / count / 8 else row)
    return [range(*pair) for pair in itertools.pairwise(sorted(edges))]


def chunks_of(table: Table) -> list[range]:
    """Cut the rows into a few hundred runs of whole stored chunks, whatever the workers are."""
    n = table.rows or 0
    starts = (table.chunk_start(n * i // _MAX_CHUNKS) for i in range(_MAX_CHUNKS))
    return [range(*pair) for pair in itertools.pairwise(sorted({0, *starts, n}))]


def shuffled(chunks: list[range], key: str) -> list[range]:
    """Return the chunks in a random order that depends only on the key.

    The two halves take turns, so that any run of them has rows from all over a source that drifts.
    """
    if len(chunks) < 2:
        return chunks
    half = len(chunks) // 2
    pairs = itertools.zip_longest(
        shuffled(chunks[:half], key + "0"), shuffled(chunks[half:], key + "1")
    )
    coins = hashlib.shake_128(key.encode()).digest(len(chunks) - half)
    turns = (pair[::-1] if coin & 1 else pair for pair, coin in zip(pairs, coins, strict=True))
    return [chunk for pair in turns for chunk in pair if chunk]
