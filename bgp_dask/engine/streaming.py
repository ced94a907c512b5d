"""Sketching with no exchange: each block is pooled where it was read."""

import numpy as np

from ..sources import RowStream
from .blocks import Operator, load_block
from .reduction import Partial


def sketch_rows(operator: Operator, stream: RowStream) -> Partial:
    block, pools, sums = operator.new_block(), operator.new_pools(), np.zeros(operator.width)
    rows = np.arange(block.rows)
    while stream.position < stream.stop:
        segment, offset = divmod(stream.position, operator.segment_rows)
        load_block(operator, stream, block, sums)
        pools.add(block, 1, rows, block.rows, offset // block.rows, operator.draws(segment))
    del block  # makes room for the total
    return Partial.after(stream, pools.total(), sums)
