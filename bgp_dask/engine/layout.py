"""How large the tasks of a read should be, and the memory that each then takes."""

import math
from dataclasses import dataclass

BLOCK_BYTES = 96 * 2**20
"""A larger block of a sketch needs fewer rounds of exchange, and more of each thread's memory."""
BATCH_BYTES = 16 * 2**20
"""The memory that each task sets aside for a batch, when its columns are views and not copies."""
_TASK_DATA_BYTES = 2 * 2**30
"""A longer task has less overhead, but takes longer to cancel, or to repeat when it is lost."""
_TASKS_PER_THREAD = 2
"""More tasks even out the threads' finishing times, and give more results to merge."""
_CHUNKS_PER_TASK = 12
"""The chunk at a task's edge may be decoded twice, so a task should have at least this many."""
_MIN_DENSE_ROWS = 2**12
"""BLAS needs about this many rows at once to reach its speed."""


@dataclass(frozen=True)
class Medium:
    """A place for the files of the butterfly's exchange, and how they are best cut up for it."""

    name: str
    write_bytes: int
    """The most bytes to write at once."""
    read_bytes: int
    """The most bytes to read at once."""
    buffer_bytes: int = 0
    """The memory that one thread needs for the data that it is sending and receiving."""
    block_growth: int = 1
    """How many times larger than usual a block may be. k times as large takes k² fewer reads."""


SHARED_FOLDER = Medium("shared folder", 5 * 2**20, 5 * 2**20)
WORKER_DISKS = Medium("workers' disks", 5 * 2**20, 5 * 2**20, 54 * 2**20)
OBJECT_STORE = Medium("object store", 20 * 2**20, 10 * 2**20, 144 * 2**20, block_growth=4)


@dataclass(frozen=True)
class Resources:
    """The threads and memory that tasks may use, and the memory that reading the source needs."""

    threads: int = 1
    task_memory: float = math.inf
    reader_bytes: int = 0
    """The memory that a reader of the source holds at once, whatever the size of a task."""
    dask_input_row_bytes: int = 0
    """The memory for each row, if Dask hands a task all its rows at once, and otherwise 0."""
    chunk_rows: int = 1
    """The height of the source's chunks."""
    medium: Medium = SHARED_FOLDER


@dataclass(frozen=True)
class Layout:
    """How a read is cut into blocks and tasks, and what that costs.

    The fields from `fan_outs` on are those of the butterfly's exchange.
    """

    block_rows: int
    task_rows: int
    """The most rows for a task that reads the source."""
    task_bytes: int
    fan_outs: tuple[int, ...] = ()
    """For each round of the exchange, how many blocks swap pieces with each other."""
    mixing_rows: int = 0
    """The most rows for a task that reads the exchange."""
    write_rows: int = 0
    read_rows: int = 0
    scratch_bytes: int = 0
    exchange_bytes: int = 0
    requests: int = 0


def dense_rows(width: int) -> int:
    """Return how many rows of this width to hand to BLAS or LAPACK at once."""
    return max(_MIN_DENSE_ROWS, 1 << (2 * width - 1).bit_length())


def dense_memory(width: int) -> int:
    """Return the memory of a task that reduces `dense_rows` at a time to a square matrix."""
    return 8 * width * 4 * (dense_rows(width) + width)


def even_runs(blocks: int, most_per_task: int, threads: int) -> list[range]:
    """Cut blocks into even runs, whose count is a multiple of the threads where it can be."""
    count = min(blocks, math.ceil(blocks / most_per_task / threads) * threads)
    edges = [blocks * i // count for i in range(count + 1)]
    return [range(edges[i], edges[i + 1]) for i in range(count)]


def padded_row_bytes(width: int) -> int:
    """Return the size of a row that is padded to whole cache lines."""
    return 64 * math.ceil(width / 8)


def rows_per_task(
    block_rows: int, n: int, width: int, result_rows: int, fixed_bytes: int, resources: Resources
) -> int:
    """Return how many of the n rows a task should read, in whole blocks.

    A task should read far more than the `result_rows` that it returns. It should also be short
    enough that every thread gets work, and that it is quick to cancel, or to repeat if it is lost.
    """
    worthwhile = _CHUNKS_PER_TASK * resources.chunk_rows
    most = max(_TASK_DATA_BYTES / padded_row_bytes(width), 16 * result_rows, worthwhile)
    if resources.dask_input_row_bytes:
        room = min(max(BLOCK_BYTES, 32 * width * result_rows), resources.task_memory - fixed_bytes)
        most = min(most, room / resources.dask_input_row_bytes)
    blocks = -(-n // block_rows)
    tasks_per_thread = max(1, min(_TASKS_PER_THREAD, n // (worthwhile * resources.threads)))
    fair_share = math.ceil(blocks / (tasks_per_thread * resources.threads))
    return block_rows * max(1, min(int(most // block_rows), fair_share))


def read_layout(n: int, width: int, memory: int, resources: Resources) -> Layout:
    """Return the layout of a read of n rows, in which each task holds `memory` besides a batch."""
    rows, fixed = dense_rows(width), resources.reader_bytes + BATCH_BYTES + memory
    most = rows_per_task(rows, n, width, width, fixed, resources)
    return Layout(rows, most, fixed + most * resources.dask_input_row_bytes)
