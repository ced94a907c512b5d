"""Layers of tasks, the tree that merges their results, and the true size of each result."""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from ..errors import call_in_task
from .runner import Runner, Tasks, unique_name

T = TypeVar("T")
Call = tuple[object, ...]
"""A function and its arguments."""

_OBJECT_BYTES = 64
"""A small Python object takes about this much memory."""
_MAX_COPIED_BYTES = 2**18
"""A smaller argument is copied into each task, as Dask piles tasks on a shared one's holder."""


def nbytes_of(value: object) -> int:
    """Return about how much memory a value keeps alive, through any records and containers.

    An object that has an `nbytes` is taken at its word. A view counts as its whole base array.
    """
    total, waiting, seen = 0, [value], set[int]()
    while waiting:
        each = waiting.pop()
        if isinstance(each, np.ndarray) and isinstance(each.base, np.ndarray):
            each = each.base
        if id(each) in seen or callable(each):
            continue
        seen.add(id(each))
        total += _OBJECT_BYTES
        if hasattr(type(each), "nbytes"):
            total += each.nbytes  # type: ignore[attr-defined]
        elif isinstance(each, list | tuple | set | frozenset):
            waiting += each
        elif isinstance(each, str | bytes):
            total += len(each)
        elif isinstance(each, Mapping):
            waiting += [*each, *each.values()]
        else:
            waiting += getattr(each, "__dict__", {}).values()
    return total


@dataclass(frozen=True, eq=False)
class Partial(Generic[T]):
    """The result of some tasks. It tells Dask its true size, by which Dask places and spills it."""

    value: T

    def __sizeof__(self) -> int:
        return nbytes_of(self.value)


def shared(tasks: Tasks, value: object) -> object:
    """Return the argument by which many tasks can be given one value, however large it is."""
    if nbytes_of(value) <= _MAX_COPIED_BYTES:
        return value
    key = unique_name("shared")
    tasks[key] = DataNode(key, Partial(value))  # so that Dask knows its size too
    return Task(None, getattr, TaskRef(key), "value")


def add_layer(tasks: Tasks, step: str, calls: Iterable[Call]) -> list[Key]:
    """Add one task for each (function, *arguments), and return their keys."""
    name = unique_name(step)
    layer: Tasks = {(name, i): Task((name, i), call_in_task, *call) for i, call in enumerate(calls)}
    tasks.update(layer)
    return list(layer)


def add_tree(tasks: Tasks, keys: list[Key], merge: Call = (operator.add,)) -> Key:
    """Merge `Partial`s in order and in pairs, so that few ever wait in memory. Return the root.

    `merge` is a function and its first arguments. It is called with an earlier and a later value.
    """
    name, level = unique_name("sum"), 0
    while len(keys) > 1:
        parents: list[Key] = [(name, level, i) for i in range(len(keys) // 2)]
        for i, key in enumerate(parents):
            pair = TaskRef(keys[2 * i]), TaskRef(keys[2 * i + 1])
            tasks[key] = Task(key, call_in_task, _merged, *pair, *merge)
        keys, level = parents + keys[2 * len(parents) :], level + 1
    return keys[0]


def run_reduction(runner: Runner, stage: str, calls: Iterable[Call]) -> object:
    """Run calls that read no source and each return a `Partial`, and return the sum of those."""
    tasks: Tasks = {}
    leaves = add_layer(tasks, stage.split()[0], calls)
    return runner.run(tasks, [], [add_tree(tasks, leaves)], stage, leaves)[0].value


def _merged(
    earlier: Partial, later: Partial, merge: Callable[..., T], *first: object
) -> Partial[T]:
    with np.errstate(over="ignore", invalid="ignore"):  # the driver reports an overflow
        return Partial(merge(*first, earlier.value, later.value))
