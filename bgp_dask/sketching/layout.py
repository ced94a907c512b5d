"""Cutting a sketch into blocks and tasks, and projecting the cost. The operator is unaffected."""

import math
from dataclasses import replace

from ..engine.layout import (
    BATCH_BYTES,
    BLOCK_BYTES,
    Layout,
    Resources,
    padded_row_bytes,
    rows_per_task,
)
from .sizes import floor_power_of_two

MAX_FAN_OUT = 256
"""A wider round of the exchange saves rounds, but cuts each block into smaller pieces."""
_MAX_BLOCK_ROWS = 2**19
"""One panel of a taller block would no longer fit in the processor's last cache."""
_MIN_BLOCK_ROWS = 2**10
# A streaming block smaller than its segment is pooled once for each block of the segment.
_MAX_BLOCKS_PER_SEGMENT = 16
_DRAW_BYTES_PER_ROW = 64
"""The memory that is set aside for each block row's index, permuted position and normal."""


def sketch_layout(
    n: int, width: int, m: int, segment_rows: int, streaming: bool, resources: Resources
) -> Layout:
    """Return the layout with the largest blocks that fit in a task, or else the smallest."""
    if streaming:
        rows = min(segment_rows, max(4 * m, _MAX_BLOCK_ROWS))
        least = rows // _MAX_BLOCKS_PER_SEGMENT
    else:
        by_bytes = min(floor_power_of_two(BLOCK_BYTES / padded_row_bytes(width)), _MAX_BLOCK_ROWS)
        # Blocks grow only while every thread still has two.
        growth = floor_power_of_two(n / (2 * resources.threads * by_bytes))
        rows = min(segment_rows, max(by_bytes * min(growth, resources.medium.block_growth), 2))
        least = _MIN_BLOCK_ROWS
    while True:
        layout = _with_blocks_of(rows, n, width, m, streaming, resources)
        if layout.task_bytes <= resources.task_memory or rows <= max(least, 2):
            return layout
        rows //= 2


def _with_blocks_of(
    rows: int, n: int, width: int, m: int, streaming: bool, resources: Resources
) -> Layout:
    """Return the layout, with its costs, for blocks of this many rows."""
    blocks = -(-n // rows)
    fan_outs = () if streaming else _fan_outs(blocks, rows)
    groups = (math.prod(fan_outs[:done]) for done in range(len(fan_outs)))
    blocks_sent = [-(-blocks // group) * group for group in groups]
    medium, row_bytes = resources.medium, 8 * width
    write_rows = min(rows, floor_power_of_two(medium.write_bytes / row_bytes))
    read_rows = min(write_rows, floor_power_of_two(medium.read_bytes / row_bytes))
    block, accumulator = rows * padded_row_bytes(width), m * padded_row_bytes(width)
    buffers = medium.buffer_bytes if fan_outs else 0
    working = block + rows * _DRAW_BYTES_PER_ROW + resources.reader_bytes + buffers
    # Beside its own accumulator, a thread has up to two finished ones waiting to be summed.
    fixed = BATCH_BYTES + working + 3 * accumulator
    task_rows = rows_per_task(rows, n, width, m, fixed, resources)
    return Layout(
        block_rows=rows,
        task_rows=task_rows,
        task_bytes=fixed + task_rows * resources.dask_input_row_bytes,
        fan_outs=fan_outs,
        mixing_rows=rows_per_task(
            rows, n, width, m, fixed, replace(resources, dask_input_row_bytes=0, chunk_rows=1)
        ),
        write_rows=write_rows,
        read_rows=read_rows,
        # A round's input is deleted when the next round's is complete.
        scratch_bytes=sum(blocks_sent[-2:]) * rows * row_bytes,
        exchange_bytes=sum(blocks_sent) * rows * row_bytes,
        # For each block: its writes, a check that the exchange is still open, and its reads.
        requests=sum(
            count * (rows // write_rows + 1 + max(fan_out, rows // read_rows))
            for count, fan_out in zip(blocks_sent, fan_outs, strict=True)
        ),
    )


def _fan_outs(blocks: int, block_rows: int) -> tuple[int, ...]:
    """Share the bits of the block number evenly among as few rounds as possible."""
    bits = (blocks - 1).bit_length()
    rounds = math.ceil(bits / (min(MAX_FAN_OUT, block_rows).bit_length() - 1)) if bits else 0
    return tuple(1 << ((bits + i) // rounds) for i in range(rounds))
