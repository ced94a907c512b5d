"""Sketching with no exchange: each block is pooled where it was read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.rows import Rows, RowStream
from ..engine.passes import Pass
from .blocks import Operator, load_block


@dataclass(frozen=True)
class Streaming(Pass[Floats]):
    """Its partitions come from `sketch_partitions`, as they must begin with a block."""

    stage = "sketching"
    operator: Operator

    def compute(self, rows: RowStream) -> Floats:
        return streamed(self.operator, rows)


def streamed(S: Operator, rows: RowStream, also: Callable[[Rows], None] | None = None) -> Floats:
    block, pools, numbers = S.new_block(), S.new_pools(), np.arange(S.block_rows)
    while rows.position < rows.stop:
        segment, offset = divmod(rows.position, S.segment_rows)
        load_block(S, rows, block, also)
        pools.add(block, 1, numbers, block.rows, offset // block.rows, S.draws(segment))
    del block  # makes room for the total
    return pools.total()
