"""The last steps of the sketch, B·D_γ·Π, which add each transformed row to one of m pools.

Π permutes the rows, D_γ multiplies each by a normal, and B sums each run of `pool_size` rows.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ...kernels.compiled import inlined, kernel
from ...kernels.vectors import LANES, broadcast, load, prefetch, store
from .draws import Draws
from .hadamard import hadamard8, transform_panel
from .panels import Panels

_PREFETCH_ROWS = 128
"""Pools come in no order, so a row's pool is fetched into cache this many rows early."""


class Pools:
    """An accumulator of the sketch, which has `sketch_rows` pools of `pool_size` rows each."""

    def __init__(self, sketch_rows: int, pool_size: int, columns: int) -> None:
        self._sums = Panels(sketch_rows, columns)
        self._pool_bits = pool_size.bit_length() - 1
        self._size = sketch_rows * pool_size
        self._positions, self._factors = np.empty(0, np.int64), np.empty(0)

    def add(
        self,
        block: Panels,
        first_stride: int,
        rows: NDArray[np.int64],
        span: int,
        position: int,
        draws: Draws,
    ) -> None:
        """Finish the block's transform from `first_stride` up, and pool the result.

        A segment's N rows are cut into runs of `span` rows. Once finished, the block holds the rows
        numbered `rows` of the transform of run number `position`. The Hadamard matrix has
        H(N) = H(N/span) ⊗ H(span), so that run adds N/span signed copies of its transform to the
        segment's. Each copy is pooled in turn, so padding and the other runs need no memory.
        """
        if len(rows) != block.rows or block.columns != self._sums.columns:
            raise IndexError("the block does not match its rows or the accumulator")
        if len(self._factors) != len(rows):
            self._positions, self._factors = np.empty_like(rows), np.empty(len(rows))
        fused = 8 * first_stride <= block.rows
        if fused:  # into the order in which the last step of the transform yields them
            rows = rows.reshape(8, -1).T.ravel()
        pool = _transform_into_pools if fused else _transform_then_pool
        for copy in range(self._size // span):
            positions = draws.positions(rows + copy * span if copy else rows, self._positions)
            factors = draws.normals(positions, self._factors)
            # The copy's sign is the entry (copy, position) of H(N/span).
            factors *= (-1) ** (copy & position).bit_count() / math.sqrt(self._size)
            positions >>= self._pool_bits
            stride = block.rows if copy else first_stride  # only the first copy transforms
            pool(block.data, stride, positions, factors, self._sums.data)

    def total(self) -> Floats:
        """Return the sketch so far as a row-major array."""
        return self._sums.read(0, self._sums.rows)


@inlined
def _add_to_pool(
    target: Floats, pools: NDArray[np.int64], factors: Floats, i: int, row: Any
) -> None:
    prefetch(target, pools[min(i + _PREFETCH_ROWS, len(pools) - 1)] * LANES)
    at = pools[i] * LANES
    store(target, at, load(target, at) + broadcast(factors[i]) * row)


@kernel
def _transform_then_pool(
    block: Floats, first_stride: int, pools: NDArray[np.int64], factors: Floats, sums: Floats
) -> None:
    """Transform each panel, and pool it while it is still in cache."""
    for panel in range(len(block)):
        source, target = block[panel], sums[panel]
        transform_panel(source, len(pools), first_stride)
        for i in range(len(pools)):
            _add_to_pool(target, pools, factors, i, load(source, i * LANES))


@kernel
def _transform_into_pools(
    block: Floats, first_stride: int, pools: NDArray[np.int64], factors: Floats, sums: Floats
) -> None:
    """Transform and pool each panel, sending the last step from registers straight to the pools."""
    eighth = len(pools) // 8
    for panel in range(len(block)):
        source, target = block[panel], sums[panel]
        for k in range(8):
            transform_panel(source[k * eighth * LANES :], eighth, first_stride)
        for i in range(eighth):
            rows = hadamard8(source, i * LANES, eighth * LANES)
            for k in range(8):
                _add_to_pool(target, pools, factors, 8 * i + k, rows[k])
