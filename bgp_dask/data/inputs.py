"""One source, together with the columns that are read from it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dask.task_spec import Task

from ..engine.reduction import add_layer
from ..engine.runner import Runner, Tasks
from ..sources.base import Reader, ReadLog
from ..sources.columns import NUMBER, Column
from ..sources.concat import Concat


@dataclass(frozen=True, eq=False)
class Input:
    """A source, and the columns that are read from it."""

    source: Concat
    asked: tuple[Column, ...]
    """The columns, each with a kind only if the caller insists on one."""
    columns: tuple[Column, ...]
    """The same columns, with the kinds that have been found so far."""

    @classmethod
    def of(cls, source: Concat, asked: Sequence[Column]) -> "Input":
        """Get the source ready to read these columns. A block among them becomes its elements."""
        chosen = source.prepare_columns(asked)
        return cls(source, chosen, source.with_kinds(chosen))

    def spelling(self, levels: dict[str, tuple[str, ...]]) -> "Input":
        """Return an input whose readers, where they have a choice, spell levels as these do."""
        asked, columns = (
            tuple(replace(c, levels=levels.get(c.name, ())) for c in some)
            for some in (self.asked, self.columns)
        )
        return replace(self, asked=asked, columns=columns)

    def shipped(self) -> "Input":
        """Return the same rows in a form that workers in other processes can read."""
        return replace(self, source=self.source.shipped(self.columns))


def can_count_while_reading(inputs: Sequence[Input], runner: Runner) -> bool:
    """Return whether the inputs have no row count yet, and a fit's first read could find it."""
    parts = [part for each in inputs for part in each.source.sources]
    return all(column.kind for each in inputs for column in each.columns) and all(
        part.rows is None and not (runner.remote and part.in_driver_memory) for part in parts
    )


def counted(inputs: Sequence[Input], runner: Runner) -> tuple[Input, ...]:
    """Return the inputs with their rows and kinds known, reading those that do not know them."""
    for i, each in enumerate(inputs):
        while each.source.rows is None:  # a CSV file that was cut wrongly is read again
            # Dask frames may share a graph, so they are counted in one read.
            lazy = [o for o in inputs[i + 1 :] if o.source.arrays and o.source.rows is None]
            _count([each, *(lazy if each.source.arrays else ())], runner)
            each.source.reads += 1
    return tuple(map(_with_kinds, inputs))


def _with_kinds(own: Input) -> Input:
    columns = own.source.with_kinds(own.asked)
    return replace(own, columns=tuple(c if c.kind else replace(c, kind=NUMBER) for c in columns))


def _count(inputs: Sequence[Input], runner: Runner) -> None:
    readers, tasks = [each.source.partitions(each.columns) for each in inputs], Tasks()
    add_layer(tasks, "counting", ((_counted, reader) for own in readers for reader in own))
    logs: list[Any]
    if runner.remote and inputs[0].source.in_driver_memory:
        logs = [task() for task in tasks.values() if isinstance(task, Task)]
    else:
        logs = runner.compute(tasks, [array for each in inputs for array in each.source.arrays])
    edges = itertools.pairwise(itertools.accumulate(map(len, readers), initial=0))
    for each, (top, bottom) in zip(inputs, edges, strict=True):
        each.source.counted(logs[top:bottom])


def _counted(reader: Reader) -> ReadLog:
    log = ReadLog()
    log.rows = sum(map(len, reader.pieces(log)))
    return log
