"""The step that both methods start with: rows in, signed, as a block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from dask.task_spec import Task
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..data.design import Design
from ..data.rows import Rows, RowStream
from ..data.selections import EncodedSelection
from ..engine.local import stop_if_cancelled
from ..engine.passes import partitions_of
from ..kernels.interleave import address_of
from .kernels.draws import Draws
from .kernels.loading import write_columns
from .kernels.panels import Panels
from .kernels.pooling import Pools
from .plans import Plan


@dataclass(frozen=True)
class Operator:
    """All that a task needs to know about S, and the block size that it works in."""

    seed: int
    sketch_rows: int
    pool_size: int
    width: int
    block_rows: int

    @classmethod
    def of(cls, plan: Plan, seed: int) -> "Operator":
        return cls(seed, plan.sketch_rows, plan.pool_size, plan._width, plan._layout.block_rows)

    @property
    def segment_rows(self) -> int:
        return self.sketch_rows * self.pool_size

    def draws(self, segment: int = 0) -> Draws:
        return Draws(self.seed, segment, self.segment_rows)

    def new_block(self) -> Panels:
        return Panels(self.block_rows, self.width)

    def new_pools(self) -> Pools:
        return Pools(self.sketch_rows, self.pool_size, self.width)


def load_block(
    operator: Operator, stream: RowStream, block: Panels, also: Callable[[Rows], None] | None = None
) -> None:
    """Fill the block with D_σ·J times the stream's next rows. `also` sees them while in cache."""
    segment, offset = divmod(stream.position, operator.segment_rows)
    draws, row = operator.draws(segment), 0
    for rows in stream.batches(block.rows, in_place=not also):
        stop_if_cancelled()
        scale = draws.signs(offset + row, len(rows))
        if rows.weights is not None:
            scale *= rows.scale
        _write(rows, block, row, scale, stream.sums)
        rows.require_finite(stream.sums)
        row += len(rows)
        if also:
            also(rows)
    block.clear(row, block.rows)


def _write(rows: Rows, block: Panels, row: int, scale: Floats, sums: Floats) -> None:
    """As `Panels.write`, for all of the design's columns."""
    encoder = rows.encoder
    if not encoder.by_columns:
        for place, values, shift in rows.columns():
            block.write(row, place.start, values, scale, shift, sums[place])
        return
    parts = cast(Sequence[EncodedSelection], encoder.parts)
    ones = np.ones((int(encoder.intercept), len(rows)))
    addresses: list[ArrayLike] = [
        *(part.addresses(rows.pieces) for part in parts),
        [*map(address_of, ones)],
    ]
    shift = np.append(encoder.shift, [0.0] * len(ones))
    joined = np.concatenate(addresses, dtype=np.int64, casting="unsafe")
    write_columns(block, row, joined, parts[0].dummies(rows.pieces), scale, shift, sums)


def sketch_partitions(design: Design, plan: Plan, rows: range | None = None) -> list[Task]:
    rows = rows or range(design.n_rows)
    return partitions_of(design, plan._layout, plan._resources.threads, rows)
