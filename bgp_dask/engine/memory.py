"""Finding how much memory there is, and refusing work that would need more."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil

from ..errors import InputError
from ..report.layout import size_text
from ..sources.base import Source
from .layout import Resources
from .runner import Runner

FEWER_COLUMNS = "Use fewer columns"
_DRIVER_COPIES = 4
"""A solve holds about this many arrays of the size of its input."""
_RESERVED_BYTES = 256 * 2**20
"""Under a ulimit, up to this much is held back for the address space that threads will reserve."""
_CGROUP = Path("/sys/fs/cgroup")
_CGROUP_LIMITS = ("memory.max", "memory.high", "memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Return the bytes that this process may still use, within any container and ulimit."""
    within_limit = _container_limit() - psutil.Process().memory_info().rss
    return max(0, min(psutil.virtual_memory().available, within_limit, *_within_ulimits()))


@functools.cache
def _container_limit() -> int:
    # `distributed.system` finds the same, but takes a third of a second to import.
    limits = [psutil.virtual_memory().total]
    for name in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" means none
            limits.append(int((_CGROUP / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def _within_ulimits() -> list[int]:
    """Return the room that `ulimit -v` and `-d` leave, for those that are set.

    Those limits also count memory that is reserved but unused. Each thread will reserve more, and
    BLAS spins for ever if it cannot, so some is held back.
    """
    process, rooms = psutil.Process(), []
    used = process.memory_info()
    for name, counted in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            left = limit - getattr(used, counted)
            rooms.append(max(left - _RESERVED_BYTES, left // 2) if left > _RESERVED_BYTES else 0)
    return rooms


def _ulimit_note() -> str:
    return " This process has a ulimit on its memory." if _within_ulimits() else ""


def require_driver_memory(rows: int, width: int, remedy: str) -> None:
    """Refuse to solve a rows × width problem that this machine has no room for."""
    needed, free = _DRIVER_COPIES * 8 * rows * width, available_memory()
    if needed > free:
        raise InputError(
            f"Solving a {rows:,} × {width:,} problem needs about {size_text(needed)} of "
            f"memory on this machine, which has {size_text(free)} free. "
            + remedy
            + "."
            + _ulimit_note()
        )


def resources_for(
    task_bytes: Callable[[Resources], int],
    sources: Sequence[Source],
    runner: Runner,
    remedy: str,
) -> Resources:
    """Settle on the fastest way to use the machines in which a task fits, or else refuse."""
    reader_bytes = sum(source.reader_bytes for source in sources)
    dask_input_row_bytes = sum(source.dask_input_row_bytes for source in sources)
    chunk_rows = sources[0].chunk_rows if sources else 1
    for capacity in runner.capacities():
        resources = Resources(
            capacity.threads, capacity.task_memory, reader_bytes, dask_input_row_bytes, chunk_rows
        )
        if (needed := task_bytes(resources)) <= capacity.task_memory:
            runner.use(capacity)
            return resources
    if 2 * reader_bytes > needed:
        remedy = (
            f"Reading the source's chunks takes {size_text(reader_bytes)} of that: "
            "rechunk it into smaller ones"
        )
    raise InputError(
        f"Each task needs {size_text(needed)} of memory, but {capacity.description} leaves "
        f"a task {size_text(capacity.task_memory)}. "
        + remedy
        + ", or provide more memory per thread."
        + _ulimit_note()
    )
