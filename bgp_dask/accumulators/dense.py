"""For passes that hand BLAS the design as it is solved: shifted, weighted, and with dummies."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..data.rows import RowStream
from ..engine.local import stop_if_cancelled
from ..engine.passes import Pass
from ..kernels.shifting import shift_rows

Arrays = tuple[Floats, ...]


class Summing(Pass[Arrays]):
    @staticmethod
    def merge(earlier: Arrays, later: Arrays) -> Arrays:
        return tuple(map(np.add, earlier, later))


def dense_batches(stream: RowStream, rows: int) -> Iterator[Floats]:
    """The design's rows, `rows` at a time in one reused array."""
    sums = stream.sums
    buffer = np.empty((min(rows, stream.stop - stream.position), stream.encoder.width))
    while stream.position < stream.stop:
        stop_if_cancelled()
        filled = 0
        for batch in stream.batches(rows):
            for place, values, shift in batch.columns():
                shift_rows(values, batch.scale, shift, buffer[filled:], place.start, sums[place])
            batch.require_finite(sums)
            filled += len(batch)
        yield buffer[:filled]
