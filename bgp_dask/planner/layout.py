"""How the work is cut into blocks and tasks, and what that costs. None of it changes S."""

import math
from dataclasses import dataclass, replace

from .sizes import ceil_power_of_two, floor_power_of_two

BLOCK_BYTES = 96 * 2**20
MOST_FAN_OUT = 256
_MOST_BLOCK_ROWS = 2**19
_LEAST_BLOCK_ROWS = 2**10
# A streaming block smaller than its segment is pooled once for each block of the segment.
_MOST_BLOCKS_PER_SEGMENT = 16
# Measured: a block as panels, as rows and as pieces, and others that wait or are in flight.
_P2P_BLOCKS = 8
_DRAW_BYTES_PER_ROW = 64
_BATCH_BYTES = 16 * 2**20
_TASK_DATA_BYTES = 2 * 2**30
_TASKS_PER_THREAD = 2
_CHUNKS_PER_TASK = 12
_PASS_BATCH_ROWS = 2**12


@dataclass(frozen=True)
class Resources:
    """What the machines offer and the source asks for. The default sets no limit."""

    threads: int = 1
    task_memory: float = math.inf
    reader_bytes: int = 0
    """What reading the source holds at once, whatever the block size."""
    fed_row_bytes: int = 0
    """What each row costs a task that has to be handed its rows instead of reading them."""
    p2p: bool = False
    chunk_rows: int = 1
    """The height of the source's chunks. The one at a task's edge is decoded twice."""


@dataclass(frozen=True)
class Layout:
    block_rows: int
    fan_outs: tuple[int, ...]
    task_rows: int
    """The most rows for a task that reads the source."""
    mixing_rows: int
    """The most rows for a task that reads the exchange."""
    task_bytes: int
    scratch_bytes: int
    exchange_bytes: int


def sketch_layout(
    n: int, width: int, m: int, segment_rows: int, streaming: bool, resources: Resources
) -> Layout:
    """The layout with the largest blocks that fit, or else the smallest there is."""
    if streaming:
        rows = min(segment_rows, max(4 * m, _MOST_BLOCK_ROWS))
        least = rows // _MOST_BLOCKS_PER_SEGMENT
    else:
        by_bytes = min(floor_power_of_two(BLOCK_BYTES / _panel_row_bytes(width)), _MOST_BLOCK_ROWS)
        # Each P2P block ends in a partial sketch of its own, which must not outweigh it.
        rows = min(segment_rows, max(by_bytes, 2 * m if resources.p2p else 2))
        least = _LEAST_BLOCK_ROWS
    while True:
        layout = _with_blocks_of(rows, n, width, m, streaming, resources)
        if layout.task_bytes <= resources.task_memory or rows <= max(least, 2):
            return layout
        rows //= 2


def pass_layout(n: int, width: int, resources: Resources) -> Layout:
    """The layout of a pass that reduces batches of rows to a width × width result."""
    rows = pass_batch_rows(width)
    fixed = resources.reader_bytes + _BATCH_BYTES + 8 * width * 4 * (rows + width)
    task_rows = _task_rows(rows, n, width, width, fixed, resources)
    return Layout(rows, (), task_rows, 0, fixed + task_rows * resources.fed_row_bytes, 0, 0)


def pass_batch_rows(width: int) -> int:
    return max(_PASS_BATCH_ROWS, ceil_power_of_two(2 * width))


def tasks_for(blocks: int, most_per_task: int, threads: int) -> list[range]:
    """Cut blocks into even runs, whose count is a multiple of the threads where it can be."""
    count = min(blocks, math.ceil(blocks / most_per_task / threads) * threads)
    edges = [blocks * i // count for i in range(count + 1)]
    return [range(edges[i], edges[i + 1]) for i in range(count)]


def _panel_row_bytes(width: int) -> int:
    return 64 * math.ceil(width / 8)


def _with_blocks_of(
    rows: int, n: int, width: int, m: int, streaming: bool, resources: Resources
) -> Layout:
    blocks = -(-n // rows)
    fan_outs = () if streaming else _fan_outs(blocks, rows)
    sent = [
        -(-blocks // group) * group * rows * width * 8
        for group in (math.prod(fan_outs[:done]) for done in range(len(fan_outs)))
    ]
    block, accumulator = rows * _panel_row_bytes(width), m * _panel_row_bytes(width)
    p2p = resources.p2p and bool(fan_outs)
    working = (
        (_P2P_BLOCKS if p2p else 1) * block + rows * _DRAW_BYTES_PER_ROW + resources.reader_bytes
    )
    # Beside its own accumulator, a thread has up to two finished ones waiting to be summed.
    fixed = _BATCH_BYTES + working + 3 * accumulator
    task_rows = rows if p2p else _task_rows(rows, n, width, m, fixed, resources)
    return Layout(
        block_rows=rows,
        fan_outs=fan_outs,
        task_rows=task_rows,
        mixing_rows=_task_rows(
            rows, n, width, m, fixed, replace(resources, fed_row_bytes=0, chunk_rows=1)
        ),
        task_bytes=fixed + task_rows * resources.fed_row_bytes,
        # A round's input is deleted when the next round's is complete.
        scratch_bytes=sum(sent if p2p else sent[-2:]),
        exchange_bytes=sum(sent),
    )


def _fan_outs(blocks: int, block_rows: int) -> tuple[int, ...]:
    bits = (blocks - 1).bit_length()
    rounds = math.ceil(bits / (min(MOST_FAN_OUT, block_rows).bit_length() - 1)) if bits else 0
    return tuple(1 << (bits + i) // rounds for i in range(rounds))


def _task_rows(
    rows: int, n: int, width: int, result_rows: int, fixed_bytes: int, resources: Resources
) -> int:
    """Long enough to repay the task's result, short enough to share out, lose and cancel."""
    worthwhile = _CHUNKS_PER_TASK * resources.chunk_rows
    most = max(_TASK_DATA_BYTES / _panel_row_bytes(width), 16 * result_rows, worthwhile)
    if resources.fed_row_bytes:
        room = min(max(BLOCK_BYTES, 32 * width * result_rows), resources.task_memory - fixed_bytes)
        most = min(most, room / resources.fed_row_bytes)
    blocks = -(-n // rows)
    tasks_per_thread = max(1, min(_TASKS_PER_THREAD, n // (worthwhile * resources.threads)))
    fair_share = math.ceil(blocks / (tasks_per_thread * resources.threads))
    return rows * max(1, min(int(most // rows), fair_share))
