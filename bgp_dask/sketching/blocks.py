"""The step that both kinds of sketch start with: rows get their signs and fill a block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.batch import Batch
from ..data.numbers import pieces
from ..data.reads import Share
from ..engine.layout import even_runs
from ..kernels.table_columns import address_of
from .kernels.draws import Draws
from .kernels.loading import write_columns
from .kernels.panels import Panels
from .kernels.pooling import Pools
from .plans import Plan, layout_of, shape_of, threads_of


@dataclass(frozen=True)
class Operator:
    """All that a task needs to know about the sketch S, and the block size that it works in."""

    seed: int
    sketch_rows: int
    pool_size: int
    width: int
    block_rows: int

    @classmethod
    def of(cls, plan: Plan, seed: int) -> "Operator":
        """Return the operator that a plan and a seed define."""
        width, block_rows = shape_of(plan).width, layout_of(plan).block_rows
        return cls(seed, plan.sketch_rows, plan.pool_size, width, block_rows)

    @property
    def segment_rows(self) -> int:
        """How many rows one set of draws covers: m·s in the paper."""
        return self.sketch_rows * self.pool_size

    def draws(self, segment: int = 0) -> Draws:
        """Return the signs, permutation and Gaussians of one segment."""
        return Draws(self.seed, segment, self.segment_rows)

    def new_block(self) -> Panels:
        """Allocate a block of rows for this operator to transform."""
        return Panels(self.block_rows, self.width)

    def new_pools(self) -> Pools:
        """Allocate the sums into which transformed rows are pooled."""
        return Pools(self.sketch_rows, self.pool_size, self.width)


class BlockFiller:
    """Gives each row the sign of its position, and hands on each block as it fills up."""

    def __init__(
        self, operator: Operator, position: int, use: Callable[[Panels, int], None]
    ) -> None:
        """`use` is called with each block, and the position of its first row."""
        self._operator, self._use, self._position = operator, use, position
        self._filled = 0
        self._block, self._column_sums = operator.new_block(), np.zeros(operator.width)
        self._draws = operator.draws(position // operator.segment_rows)

    def add_batch(self, batch: Batch, shift: Floats) -> None:
        """Add the rows scale·[X − shift, outcomes − shift, 1], with ones only for an intercept."""
        spec, is_scaled = batch.spec, batch.weights is not None or batch.kept is not None
        for rows, signs in self._signed(batch.rows):
            if is_scaled:
                signs *= batch.scale[rows]
            if batch.numbers.by_columns and batch.outcomes.by_columns:
                self._write_columns(batch, rows, signs, shift)
            else:
                for some in pieces(len(signs), spec.n_features):
                    own = slice(rows.start + some.start, rows.start + some.stop)
                    parts = [batch.x(own), batch.outcomes[own].matrix()]
                    self._write_rows(parts, some.start, signs[some], shift)
            batch.require_finite(self._column_sums)

    def add_rows(self, values: Floats, scale: Floats) -> None:
        """Add the rows scale·[values, 1]."""
        for rows, signs in self._signed(len(scale)):
            self._write_rows([values[rows]], 0, signs * scale[rows], np.zeros(values.shape[1]))

    def finish(self) -> None:
        """Pad the last block with zeros and hand it on. The filler then frees its memory."""
        if self._filled:
            self._block.clear(self._filled, self._block.rows)
            self._use(self._block, self._position)
        del self._block, self._use

    def _signed(self, count: int) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of rows that fit in the block, with their signs, for the caller to write."""
        top, block, segment_rows = 0, self._block, self._operator.segment_rows
        while top < count:
            rows = min(count - top, block.rows - self._filled)
            first = self._position % segment_rows + self._filled
            yield slice(top, top + rows), self._draws.signs(first, rows)
            top, self._filled = top + rows, self._filled + rows
            if self._filled == block.rows:
                self._use(block, self._position)
                self._position, self._filled = self._position + block.rows, 0
                self._draws = self._operator.draws(self._position // segment_rows)

    def _write_rows(self, parts: list[Floats], top: int, scale: Floats, shift: Floats) -> None:
        row, left, sums = self._filled + top, 0, self._column_sums
        for values in (part for part in parts if part.shape[1]):
            own = slice(left, left + values.shape[1])
            self._block.write(row, left, values, scale, shift[own], sums[own])
            left = own.stop
        if left < self._operator.width:
            self._block.write(row, left, np.ones((len(scale), 1)), scale, np.zeros(1), sums[left:])

    def _write_columns(self, batch: Batch, rows: slice, scale: Floats, shift: Floats) -> None:
        spec, ones = batch.spec, np.ones(len(scale))
        addresses = np.zeros(spec.width, np.int64)  # a dummy column keeps the address 0
        addresses[spec.number_places] = batch.numbers[rows].addresses()[0]
        addresses[spec.n_features : len(shift)] = batch.outcomes[rows].addresses()[0]
        addresses[len(shift) :] = address_of(ones)
        pairs = zip(batch.dummy_codes, spec.dummy_places, strict=True)
        dummies = [(codes[rows], own.start, 0) for codes, own in pairs]
        shift = np.append(shift, [0.0] * spec.intercept)
        write_columns(
            self._block, self._filled, addresses, dummies, scale, shift, self._column_sums
        )


def block_shares(plan: Plan, rows: range) -> list[Share]:
    """Cut rows into a share for each task of a sketch. Each share starts where a block does."""
    layout = layout_of(plan)
    size = layout.block_rows
    runs = even_runs(-(-len(rows) // size), layout.task_rows // size, threads_of(plan))
    spans = (rows[run.start * size : run.stop * size] for run in runs)
    return [Share([span], span.start) for span in spans]
