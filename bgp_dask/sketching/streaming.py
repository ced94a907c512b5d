"""The streaming sketch, which needs no exchange: each block is pooled where it was read."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..formula.spec import Spec
from .blocks import BlockFiller, Operator
from .kernels.panels import Panels


class StreamingSketch:
    """The sketch of the rows that are given to its `filler`, which start at `position`."""

    def __init__(self, operator: Operator, position: int) -> None:
        self._operator, self._pools = operator, operator.new_pools()
        self._rows = np.arange(operator.block_rows)
        self.filler = BlockFiller(operator, position, self._pool)

    def total(self) -> Floats:
        """Return the sketch. No more rows can then be added."""
        self.filler.finish()
        return self._pools.total()

    def _pool(self, block: Panels, position: int) -> None:
        segment, offset = divmod(position, self._operator.segment_rows)
        draws = self._operator.draws(segment)
        self._pools.add(block, 1, self._rows, block.rows, offset // block.rows, draws)


@dataclass(frozen=True, eq=False)
class StreamingAccumulator(Accumulator[StreamingSketch, Floats]):
    """Sums the sketch S·Z, for Z = scale·[X − shift, outcomes − shift, 1].

    Each task's rows must start where a block does, as those of `block_shares` do.
    """

    spec: Spec
    shift: Floats
    operator: Operator
    stage, in_place = "sketching", True

    def start(self, position: int) -> StreamingSketch:
        return StreamingSketch(self.operator, position)

    def add(self, state: StreamingSketch, batch: Batch) -> None:
        state.filler.add_batch(batch, self.shift)

    def finish(self, state: StreamingSketch) -> Floats:
        return state.total()
