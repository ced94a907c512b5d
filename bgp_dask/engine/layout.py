"""How a read is cut into tasks, and the memory that each takes."""

import math
from dataclasses import dataclass

BLOCK_BYTES = 96 * 2**20
BATCH_BYTES = 16 * 2**20
_TASK_DATA_BYTES = 2 * 2**30
_TASKS_PER_THREAD = 2
_CHUNKS_PER_TASK = 12
_PASS_BATCH_ROWS = 2**12


@dataclass(frozen=True)
class Medium:
    """How an exchange is best cut up for the place that holds its files."""

    name: str
    write_bytes: int
    read_bytes: int
    buffer_bytes: int = 0
    """What a thread has in flight."""
    block_growth: int = 1
    """Blocks k times as large take k² times fewer reads."""


SHARED_FOLDER = Medium("shared folder", 5 * 2**20, 5 * 2**20)
WORKER_DISKS = Medium("workers' disks", 5 * 2**20, 5 * 2**20, 54 * 2**20)
OBJECT_STORE = Medium("object store", 20 * 2**20, 10 * 2**20, 144 * 2**20, block_growth=4)
MEDIA = (SHARED_FOLDER, WORKER_DISKS, OBJECT_STORE)


@dataclass(frozen=True)
class Resources:
    """What the machines offer and the source asks for. The default sets no limit."""

    threads: int = 1
    task_memory: float = math.inf
    reader_bytes: int = 0
    """What reading the source holds at once, whatever the block size."""
    fed_row_bytes: int = 0
    """What each row costs a task that has to be handed its rows instead of reading them."""
    chunk_rows: int = 1
    """The height of the source's chunks. The one at a task's edge is decoded twice."""
    medium: Medium = SHARED_FOLDER


@dataclass(frozen=True)
class Layout:
    block_rows: int
    task_rows: int
    """The most rows for a task that reads the source."""
    task_bytes: int
    fan_outs: tuple[int, ...] = ()
    mixing_rows: int = 0
    """The most rows for a task that reads the exchange."""
    write_rows: int = 0
    read_rows: int = 0
    scratch_bytes: int = 0
    exchange_bytes: int = 0
    requests: int = 0


def pass_batch_rows(width: int) -> int:
    return max(_PASS_BATCH_ROWS, 1 << (2 * width - 1).bit_length())


def tasks_for(blocks: int, most_per_task: int, threads: int) -> list[range]:
    """Cut blocks into even runs, whose count is a multiple of the threads where it can be."""
    count = min(blocks, math.ceil(blocks / most_per_task / threads) * threads)
    edges = [blocks * i // count for i in range(count + 1)]
    return [range(edges[i], edges[i + 1]) for i in range(count)]


def padded_row_bytes(width: int) -> int:
    return 64 * math.ceil(width / 8)


def rows_per_task(
    rows: int, n: int, width: int, result_rows: int, fixed_bytes: int, resources: Resources
) -> int:
    """Long enough to repay the task's result, short enough to share out, lose and cancel."""
    worthwhile = _CHUNKS_PER_TASK * resources.chunk_rows
    most = max(_TASK_DATA_BYTES / padded_row_bytes(width), 16 * result_rows, worthwhile)
    if resources.fed_row_bytes:
        room = min(max(BLOCK_BYTES, 32 * width * result_rows), resources.task_memory - fixed_bytes)
        most = min(most, room / resources.fed_row_bytes)
    blocks = -(-n // rows)
    tasks_per_thread = max(1, min(_TASKS_PER_THREAD, n // (worthwhile * resources.threads)))
    fair_share = math.ceil(blocks / (tasks_per_thread * resources.threads))
    return rows * max(1, min(int(most // rows), fair_share))


def batch_memory(width: int) -> int:
    """Of a pass that reduces dense batches of rows to a width × width result."""
    return 8 * width * 4 * (pass_batch_rows(width) + width)


def pass_layout(n: int, width: int, memory: int, resources: Resources) -> Layout:
    rows, fixed = pass_batch_rows(width), resources.reader_bytes + BATCH_BYTES + memory
    most = rows_per_task(rows, n, width, width, fixed, resources)
    return Layout(rows, most, fixed + most * resources.fed_row_bytes)
