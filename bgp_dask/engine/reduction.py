"""Partial results, and the tree that combines them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from ..errors import call_in_task
from ..planner import Plan, tasks_for
from ..sources import Design, RowStream
from ..sources.rows import Floats
from .runner import Runner, Tasks, unique_name


@dataclass(frozen=True, eq=False)
class Partial:
    """What some tasks computed, and what they saw of the rows. 0.0 stands for nothing."""

    value: Any = 0.0
    sums: Any = 0.0
    """Of each column of the design."""
    absent: frozenset[tuple[int, str]] = frozenset()
    """Each chunk that a store lacked, as (which of the design's arrays, key)."""
    kept: int = 0
    """The rows that count: not dropped, and of positive weight."""
    dropped: int = 0
    """The rows left out for a missing value."""

    @classmethod
    def after(cls, stream: RowStream, value: Any, sums: Floats) -> "Partial":
        absent = frozenset((i, key) for i, keys in enumerate(stream.absent) for key in keys)
        return cls(value, sums, absent, stream.kept, stream.dropped)

    def without_value(self) -> "Partial":
        return replace(self, value=0.0)

    def __sizeof__(self) -> int:
        """Dask places and spills results by their size."""
        parts = self.value if isinstance(self.value, tuple) else (self.value,)
        return 256 + sum(np.asarray(part).nbytes for part in (*parts, self.sums))


Combine = Callable[[Any, Any], Any]


def merged(left: Partial, right: Partial, combine: Combine = np.add) -> Partial:
    with np.errstate(over="ignore", invalid="ignore"):  # the driver reports an overflow
        value, sums = combine(left.value, right.value), left.sums + right.sums
    kept, dropped = left.kept + right.kept, left.dropped + right.dropped
    return Partial(value, sums, left.absent | right.absent, kept, dropped)


def add_layer(tasks: Tasks, step: str, calls: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Add one task for each (function, *arguments), and return their keys."""
    name = unique_name(step)
    layer = {(name, i): Task((name, i), call_in_task, *call) for i, call in enumerate(calls)}
    tasks.update(layer)
    return list(layer)


def add_tree(tasks: Tasks, keys: list[Any], combine: Combine = np.add) -> Any:
    """Merge in pairs, so that few partial results ever wait in memory. Returns the root."""
    name, level = unique_name("sum"), 0
    while len(keys) > 1:
        parents = [(name, level, i) for i in range(len(keys) // 2)]
        for i, key in enumerate(parents):
            tasks[key] = Task(key, merged, TaskRef(keys[2 * i]), TaskRef(keys[2 * i + 1]), combine)
        keys, level = parents + keys[2 * len(parents) :], level + 1
    return keys[0]


def block_runs(plan: Plan, blocks: int, rows_per_task: int | None = None) -> list[range]:
    """The consecutive blocks that each task takes."""
    layout = plan._layout
    most = (rows_per_task or layout.task_rows) // layout.block_rows
    return tasks_for(blocks, most, plan._resources.threads)


def row_streams(design: Design, plan: Plan, rows: range | None = None) -> list[Task]:
    """One stream for each task, cut between blocks. Together they cover `rows`, or all rows."""
    rows, size = rows or range(design.n_rows), plan._layout.block_rows
    runs = block_runs(plan, -(-len(rows) // size))
    return [
        design.rows(rows.start + run.start * size, rows.start + run.stop * size) for run in runs
    ]


def run_reduction(
    runner: Runner,
    stage: str,
    calls: Iterable[tuple[Any, ...]],
    design: Design | None,
    combine: Combine = np.add,
    shared: Any = None,
    reported: bool = True,
) -> Partial:
    """Run calls that each return a `Partial` and that read `design`, if any; merge them.

    Each call gets `shared`, if given, as its last argument. It travels to a worker only once.
    """
    tasks: Tasks = {}
    if shared is not None:
        key = unique_name("given")
        tasks[key] = DataNode(key, shared)
        calls = ((*call, TaskRef(key)) for call in calls)
    leaves = add_layer(tasks, stage.split()[0], calls)
    root = add_tree(tasks, leaves, combine)
    arrays = design.dask_arrays if design else []
    return runner.run(tasks, arrays, [root], stage, leaves if reported else ())[0]
