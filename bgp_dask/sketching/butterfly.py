"""The butterfly's routing and arithmetic, whichever way its pieces travel.

A row's index is its block's number followed by its offset. The local transform deals with the
offset's bits. Each round then swaps the offset's top bits with the next bits of the block number,
by an all-to-all within groups of `fan_out` blocks, and transforms along them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .blocks import Operator
from .kernels.hadamard import transform
from .kernels.panels import Panels
from .kernels.pooling import Pools
from .plans import Plan, layout_of


@dataclass(frozen=True)
class Butterfly:
    """The Hadamard transform of all the rows, as rounds of work on one block at a time."""

    operator: Operator
    data_blocks: int
    fan_outs: tuple[int, ...]

    @classmethod
    def of(cls, plan: Plan, seed: int) -> "Butterfly":
        """Return the butterfly that a plan and a seed define."""
        operator = Operator.of(plan, seed)
        return cls(operator, -(-plan.n_rows // operator.block_rows), layout_of(plan).fan_outs)

    def group_size(self, rounds_done: int) -> int:
        """Return how many consecutive blocks have been mixed with each other."""
        return math.prod(self.fan_outs[:rounds_done])

    def blocks_after(self, rounds_done: int) -> int:
        """Return how many blocks exist after these rounds, leaving out groups of only padding."""
        group = self.group_size(rounds_done)
        return -(-self.data_blocks // group) * group

    def piece_rows(self, round_: int) -> int:
        """Return how many rows a block sends to each other block in this round."""
        return self.operator.block_rows // self.fan_outs[round_]

    def senders(self, round_: int, block: int) -> tuple[range, int]:
        """Return the blocks that each send a piece to this one in this round, and which piece."""
        stride, group = self.group_size(round_), self.group_size(round_ + 1)
        piece = block % group // stride
        first = block - piece * stride
        return range(first, min(first + group, self.blocks_after(round_)), stride), piece

    def start(self, block: Panels) -> None:
        """Transform a block of signed rows within itself."""
        transform(block, 1)

    def mix(self, round_: int, block: Panels) -> None:
        """Do a round before the last, on a block that holds its senders' pieces in order."""
        transform(block, self.piece_rows(round_))

    def finish(self, number: int, block: Panels, pools: Pools) -> None:
        """Do the last round, and add the rows to their pools by Π and the Gaussians γ."""
        span = block.rows * math.prod(self.fan_outs)
        pools.add(
            block, self.piece_rows(-1), self._final_rows(number), span, 0, self.operator.draws()
        )

    def _final_rows(self, number: int) -> NDArray[np.int64]:
        """Return which rows of the whole transform a block holds after the last round."""
        offset_bits = self.operator.block_rows.bit_length() - 1
        # For each bit of the offset and of the block number: which bit of the row's index it holds.
        in_offset = list(range(offset_bits))
        in_number: list[int] = []
        for fan_out in self.fan_outs:
            bits, next_bit = fan_out.bit_length() - 1, offset_bits + len(in_number)
            in_number += in_offset[-bits:]
            in_offset[-bits:] = range(next_bit, next_bit + bits)
        first_row = sum(((number >> i) & 1) << bit for i, bit in enumerate(in_number))
        rows = np.array([first_row], np.int64)
        for bit in in_offset:
            rows = np.concatenate([rows, rows + (1 << bit)])
        return rows
