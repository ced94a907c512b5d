"""A GLM's Hessian from a BGP sketch of its weighted rows."""

import numpy as np

from ..arrays import Floats
from ..estimators.glm.design import Columns, Layout
from ..estimators.glm.hessians import Hessian
from ..linalg.products import Products
from .blocks import Operator
from .sizes import ceil_power_of_two

_MIN_SKETCH_ROWS, _ROWS_PER_COLUMN, _POOL_SIZE = 2048, 4, 4


def hessian_operator(layout: Layout, seed: int) -> Operator:
    m = max(_MIN_SKETCH_ROWS, ceil_power_of_two(_ROWS_PER_COLUMN * len(layout.numbers)))
    return Operator(seed, m, _POOL_SIZE, len(layout.numbers) + 1, m * _POOL_SIZE)


class SketchedHessian(Hessian):
    """Its layout has no codes. Its rows count as consecutive from the start of `segment`."""

    def __init__(self, operator: Operator, segment: int, layout: Layout) -> None:
        super().__init__(layout)
        self._operator, self._segment, self._row = operator, segment, 0
        self._block, self._pools = operator.new_block(), operator.new_pools()
        self._zeros, self._sums = np.zeros((2, self.width))

    def add(self, columns: Columns, scale: Floats) -> None:
        block, zeros, sums, top = self._block, self._zeros, self._sums, 0
        while top < len(scale):
            count = min(len(scale) - top, block.rows - self._row)
            some, row = slice(top, top + count), self._row
            signed = scale[some] * self._operator.draws(self._segment).signs(row, count)
            block.write(row, 0, columns.numbers[some], signed, zeros[:-1], sums[:-1])
            block.write(row, self.width - 1, np.ones((count, 1)), signed, zeros[-1:], sums[-1:])
            top, self._row = top + count, row + count
            if self._row == block.rows:
                self._pool()

    def total(self) -> Products:
        if self._row:
            self._pool()
        sketch = self._pools.total()
        return Products(self._placed(sketch.T @ sketch), False)

    def _pool(self) -> None:
        block, draws = self._block, self._operator.draws(self._segment)
        block.clear(self._row, block.rows)
        self._pools.add(block, 1, np.arange(block.rows), block.rows, 0, draws)
        self._segment, self._row = self._segment + 1, 0
