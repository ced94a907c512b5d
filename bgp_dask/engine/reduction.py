"""Partial results, and the tree that combines them."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar, cast

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from ..arrays import Floats
from ..data.rows import RowStream
from ..errors import call_in_task
from .runner import Runner, Tasks, unique_name

T = TypeVar("T")
U = TypeVar("U")
Call = tuple[object, ...]
"""A function and its arguments."""


@dataclass(frozen=True, eq=False)
class Partial(Generic[T]):
    """What some tasks computed, and what they saw of the rows. 0.0 stands for nothing."""

    value: T
    sums: Floats | float = 0.0
    """Of each column of the design."""
    absent: frozenset[tuple[int, str]] = frozenset()
    """Each chunk that a store lacked, as (which of the design's inputs, key)."""
    kept: int = 0
    """The rows that count: not dropped, and of positive weight."""
    dropped: int = 0
    """The rows left out for a missing value."""
    causes: Counter[str] = field(default_factory=Counter)
    """The rows that a formula left out, by why."""

    @classmethod
    def after(cls, stream: RowStream, value: T) -> "Partial[T]":
        absent = frozenset((i, key) for i, log in enumerate(stream.logs) for key in log.absent)
        return cls(value, stream.sums, absent, stream.kept, stream.dropped, stream.logs[0].causes)

    def with_value(self, value: U) -> "Partial[U]":
        return replace(cast(Partial[U], self), value=value)

    def __sizeof__(self) -> int:
        """Dask places and spills results by their size."""
        parts = self.value if isinstance(self.value, tuple) else (self.value,)
        return 256 + sum(np.asarray(part).nbytes for part in (*parts, self.sums))


def merged_partials(
    left: Partial, right: Partial, combine: Callable[[T, T], T] = operator.add
) -> Partial:
    with np.errstate(over="ignore", invalid="ignore"):  # the driver reports an overflow
        value, sums = combine(left.value, right.value), left.sums + right.sums
    kept, dropped = left.kept + right.kept, left.dropped + right.dropped
    return Partial(
        value, sums, left.absent | right.absent, kept, dropped, left.causes + right.causes
    )


def add_layer(tasks: Tasks, step: str, calls: Iterable[Call]) -> list[Key]:
    """Add one task for each (function, *arguments), and return their keys."""
    name = unique_name(step)
    layer: Tasks = {(name, i): Task((name, i), call_in_task, *call) for i, call in enumerate(calls)}
    tasks.update(layer)
    return list(layer)


def add_tree(tasks: Tasks, keys: list[Key], combine: Callable[[T, T], T] = operator.add) -> Key:
    """Merge in pairs, so that few partial results ever wait in memory. Returns the root."""
    name, level = unique_name("sum"), 0
    while len(keys) > 1:
        parents: list[Key] = [(name, level, i) for i in range(len(keys) // 2)]
        for i, key in enumerate(parents):
            tasks[key] = Task(
                key, merged_partials, TaskRef(keys[2 * i]), TaskRef(keys[2 * i + 1]), combine
            )
        keys, level = parents + keys[2 * len(parents) :], level + 1
    return keys[0]


def run_reduction(runner: Runner, stage: str, calls: Iterable[Call]) -> Partial:
    """Run calls that read no source and each return a `Partial`, and add them."""
    tasks: Tasks = {}
    leaves = add_layer(tasks, stage.split()[0], calls)
    return runner.run(tasks, [], [add_tree(tasks, leaves)], stage, leaves)[0]
