"""B·D_γ·Π: send each transformed row, times its normal, to its pool."""

import math

import numpy as np
from numpy.typing import NDArray

from .compiled import kernel
from .draws import Draws
from .hadamard import transform_panel
from .panels import Floats, Panels
from .vectors import LANES, broadcast, load, prefetch, store

_LOOKAHEAD = 48


class Pools:
    """An m × columns accumulator."""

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

        The block is then `rows` of a transform of length `span`, whose input was the
        `position`-th run of that length in the segment. As H(N) = H(N/span) ⊗ H(span), the
        run's part in the whole transform is N/span signed copies of it. So padding, and a block
        shorter than its segment, need no memory.
        """
        if len(rows) != block.rows or block.columns != self._sums.columns:
            raise IndexError("the block does not match its rows or the accumulator")
        if len(self._factors) != len(rows):
            self._positions, self._factors = np.empty_like(rows), np.empty(len(rows))
        for copy in range(self._size // span):
            positions = draws.positions(rows + copy * span if copy else rows, self._positions)
            factors = draws.normals(positions, self._factors)
            factors *= (-1) ** (copy & position).bit_count() / math.sqrt(self._size)
            positions >>= self._pool_bits
            stride = block.rows if copy else first_stride
            _transform_and_pool(block.data, stride, positions, factors, self._sums.data)

    def total(self) -> Floats:
        return self._sums.read(0, self._sums.rows)


@kernel
def _transform_and_pool(
    block: Floats, first_stride: int, pools: NDArray[np.int64], factors: Floats, sums: Floats
) -> None:
    """Each panel is pooled while its transform has it in cache."""
    rows = len(pools)
    for panel in range(len(block)):
        source, target = block[panel], sums[panel]
        transform_panel(source, rows, first_stride)
        for i in range(rows):
            prefetch(target, pools[min(i + _LOOKAHEAD, rows - 1)] * LANES)
            at = pools[i] * LANES
            store(target, at, load(target, at) + broadcast(factors[i]) * load(source, i * LANES))
