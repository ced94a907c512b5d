"""A few rows, from which a pilot is fitted."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.design import Design
from ..data.rows import ENDLESS, RowStream
from ..engine.passes import Pass, run_pass
from ..engine.runner import Runner

_PLACES, _DECODED_PLACES = 8, 3
_MIN_CHUNKS_FOR_PLACES = 8


def sampled(design: Design, count: int, runner: Runner) -> Floats:
    """The kept ones among about `count` rows, as [numbers, targets, scale].

    They come from several places where that is cheap, as data is often sorted.
    """
    if design.span == ENDLESS:
        partitions = design.uncounted_partitions()[:1]
    else:
        n, source = design.n_rows, design.sources[0]
        places = _PLACES if source.reads_raw else _DECODED_PLACES
        if not source.reads_raw and source.chunk_start(n // _MIN_CHUNKS_FOR_PLACES) in (0, n):
            places = 1
        wanted = (int(n * (1 - 1 / _PLACES) * i / max(1, places - 1)) for i in range(places))
        starts = sorted({0, *map(source.chunk_start, wanted)} - {n})
        count = -(-count // len(starts))
        spans = [range(a, min(b, a + count)) for a, b in itertools.pairwise([*starts, n])]
        partitions = [design.stream([span]) for span in spans]
        if source.reads_raw:
            partitions, count = [design.stream(spans)], count * len(spans)
    return run_pass(_Sample(count), design, runner, partitions, stage="").value


@dataclass(frozen=True)
class _Sample(Pass[Floats]):
    stage = "sampling"
    count: int

    def compute(self, rows: RowStream) -> Floats:
        sample = [np.empty((0, len(rows.encoder.shift) + 1))]
        for batch in rows.batches(self.count):
            sample.append(np.column_stack([batch.x, batch.y, batch.scale])[batch.scale != 0])
            if not np.isfinite(sample[-1]).all():
                batch.require_finite(np.array([np.nan]))
        return np.vstack(sample)

    @staticmethod
    def merge(earlier: Floats, later: Floats) -> Floats:
        return np.vstack([earlier, later])
