"""The memory layout that the sketch's kernels work on: contiguous panels of eight columns.

The sketch acts on each column alone, so the transform and the pooling can finish one panel, which
fits in cache, before they touch the next. Every access is then one whole, aligned cache line.
"""

import numpy as np

from ...arrays import Floats
from ...kernels.compiled import checked_values, kernel
from ...kernels.vectors import (
    LANES,
    aligned_zeros,
    broadcast,
    fence,
    load,
    prefetch,
    store,
    store_past_cache,
)

# Panels a power of two apart would all compete for the same cache sets.
_GAP_ROWS = 17
_ROWS_PER_BURST = 8
"""Rows are copied to each panel this many at a time.

More would make each write longer, but need more cache for the rows that are being read.
"""
_CACHE_BYTES = 16 * 2**20
"""A larger block is written past the cache, as it would be evicted before it is read."""


class Panels:
    """A `rows` × `columns` matrix of doubles, zero at first, held as panels of eight columns."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = rows, columns
        shape = (-(-columns // LANES), (rows + _GAP_ROWS) * LANES)
        self.data = aligned_zeros(shape[0] * shape[1]).reshape(shape)

    @property
    def exceeds_cache(self) -> bool:
        return self.data.nbytes > _CACHE_BYTES

    def write(
        self, row: int, column: int, values: Floats, scale: Floats, shift: Floats, sums: Floats
    ) -> None:
        """Put scale·(values − shift) at (row, column). A row whose scale is 0 becomes zeros.

        The column sums of |scale|·(values − shift) are added to `sums`.
        """
        values = checked_values(values, scale, shift, sums, self.rows - row, self.columns - column)
        _write(self.data, row, column, values, scale, shift, sums, self.exceeds_cache)

    def clear(self, start: int, stop: int) -> None:
        """Set the rows from `start` to `stop` to zero."""
        self.data[:, start * LANES : stop * LANES] = 0.0

    def stripe(self, start: int, stop: int) -> list[Floats]:
        """Return views of the rows from `start` to `stop`, as one or two matrices.

        The first has a row for each full panel. The second holds any columns that are left over.
        """
        whole, rest = divmod(self.columns, LANES)
        rows = self.data[:, start * LANES : stop * LANES]
        return [part for part in (rows[:whole], rows[-1].reshape(-1, LANES)[:, :rest]) if part.size]

    def read(self, start: int, stop: int) -> Floats:
        """Return a row-major copy of the rows from `start` to `stop`."""
        if not 0 <= start <= stop <= self.rows:
            raise IndexError("the rows are not in the panels")
        out = np.empty((stop - start, self.columns))
        _read(self.data, start, out)
        return out


@kernel
def _write(
    panels: Floats,
    row: int,
    column: int,
    values: Floats,
    scale: Floats,
    shift: Floats,
    sums: Floats,
    past_cache: bool,
) -> None:
    count, width = values.shape
    # The columns from `first` up to `last` fill whole panels. The others fill only part of one.
    first = min(width, -column % LANES)
    last = first + (width - first) // LANES * LANES
    zero = broadcast(0.0)
    for top in range(0, count, _ROWS_PER_BURST):
        bottom = min(count, top + _ROWS_PER_BURST)
        ahead = bottom * width
        for j in range(first, last, LANES):
            offset, total = load(shift, j), zero
            target = (column + j) // LANES * panels.shape[1] + row * LANES
            for i in range(top, bottom):
                prefetch(values, ahead)
                ahead += LANES
                value = load(values, i * width + j) - offset if scale[i] != 0 else zero
                total = total + broadcast(abs(scale[i])) * value
                if past_cache:
                    store_past_cache(panels, target + i * LANES, broadcast(scale[i]) * value)
                else:
                    store(panels, target + i * LANES, broadcast(scale[i]) * value)
            store(sums, j, load(sums, j) + total)
        for edge in range(first + width - last):
            j = edge if edge < first else edge + last - first
            panel, lane, edge_total = (column + j) // LANES, (column + j) % LANES, 0.0
            for i in range(top, bottom):
                entry = values[i, j] - shift[j] if scale[i] != 0 else 0.0
                edge_total += abs(scale[i]) * entry
                panels[panel, (row + i) * LANES + lane] = scale[i] * entry
            sums[j] += edge_total
    fence()


@kernel
def _read(panels: Floats, row: int, out: Floats) -> None:
    count, width = out.shape
    whole = width // LANES * LANES
    for top in range(0, count, 4 * _ROWS_PER_BURST):
        bottom = min(count, top + 4 * _ROWS_PER_BURST)
        for j in range(0, whole, LANES):
            source = j // LANES * panels.shape[1] + row * LANES
            for i in range(top, bottom):
                prefetch(panels, source + panels.shape[1] + i * LANES)
                store(out, i * width + j, load(panels, source + i * LANES))
        for i in range(top, bottom):
            for j in range(whole, width):
                out[i, j] = panels[whole // LANES, (row + i) * LANES + j - whole]
