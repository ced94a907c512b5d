"""The step that both methods start with: rows in, signed, as a block."""

from dataclasses import dataclass

from ..planner import Plan
from ..sources import RowStream
from ..sources.rows import Floats
from ..transform.draws import Draws
from ..transform.panels import Panels
from ..transform.pooling import Pools
from .local import stop_if_cancelled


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


def load_block(operator: Operator, stream: RowStream, block: Panels, sums: Floats) -> None:
    """Fill the block with D_σ·J times the stream's next rows, and add their sums to `sums`."""
    segment, offset = divmod(stream.position, operator.segment_rows)
    draws, row = operator.draws(segment), 0
    for batch in stream.batches(block.rows, only_to_write=True):
        stop_if_cancelled()
        scale = draws.signs(offset + row, len(batch))
        scale *= batch.scale
        batch.write_to(block, row, scale, sums)
        batch.require_finite(sums)
        row += len(batch)
    block.clear(row, block.rows)
