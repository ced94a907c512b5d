"""Tables whose chunks a task is handed by the scheduler."""

import itertools
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from ..errors import RunError
from .encoding import Column
from .matrix import overlaps
from .table import Run, Table
from .values import Chunk


def array_of_objects(nodes: Sequence[Any], dependencies: Sequence[Any] = ()) -> da.Array:
    """Graphs depend on Dask arrays, so this one holds an arbitrary value in each chunk.

    Each node is a value, or (function, *arguments).
    """
    name = f"bgp-chunks-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {
        (name, i): Task((name, i), *node) if isinstance(node, tuple) else DataNode((name, i), node)
        for i, node in enumerate(nodes)
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=dependencies)
    return da.Array(graph, name, ((1,) * len(nodes),), dtype=object)


@dataclass(frozen=True, eq=False)
class _FedRun(Run):
    label: str
    fed: list[Chunk]
    cuts: tuple[tuple[int, int, int], ...]
    """The rows that each chunk had when it was counted, and those wanted from it."""
    indexes: tuple[int, ...]

    def chunks(self, absent: set[str]) -> Iterator[Chunk]:
        for chunk, (rows, start, stop) in zip(self.fed, self.cuts, strict=True):
            if chunk.rows != rows:
                raise RunError(
                    f"A partition of {self.label} had {rows:,} rows, and then {chunk.rows:,}. It "
                    "must give the same rows each time it is computed: persist it first."
                )
            yield Chunk(rows, [chunk.columns[j] for j in self.indexes]).cut(start, stop)


class FedTable(Table):
    """Subclasses call `feed` with an array of `Chunk`s, and `measure` with their lengths."""

    def feed(self, array: da.Array, columns: Sequence[Column]) -> None:
        self.arrays = [array]
        self._indexes = {column.name: j for j, column in enumerate(columns)}
        self.fed_row_bytes = 8 * len(columns)

    def measure(self, lengths: Sequence[int]) -> None:
        self._edges = [0, *itertools.accumulate(lengths)]
        self.rows = self._edges[-1]
        # A run's first and last chunks may lie mostly outside it.
        self.reader_bytes = min(2 * max(lengths, default=0), self.rows) * self.fed_row_bytes

    def run(self, columns: Sequence[Column], start: int, stop: int) -> Task:
        edges, used = self._edges, list(overlaps(self._edges, start, stop))
        fed = List(*(TaskRef((self.arrays[0].name, i)) for i, _, _ in used))
        cuts = tuple((edges[i + 1] - edges[i], first, last) for i, first, last in used)
        indexes = tuple(self._indexes[column.name] for column in columns)
        return Task(None, _FedRun, self.label, fed, cuts, indexes)


class ShippedTable(FedTable):
    """A table in this process's memory, cut up to be sent to workers."""

    def __init__(self, table: Table, columns: Sequence[Column]) -> None:
        super().__init__(table.label, table.name, table.names)
        self._table, self.partition, self.stamp = table, table.partition, table.stamp
        chunks = list(table.run(columns, 0, table.rows or 0).chunks(set()))
        self.feed(array_of_objects(chunks or [Chunk(0, [])]), columns)
        self.measure([chunk.rows for chunk in chunks])

    def kind(self, name: str) -> str:
        return self._table.kind(name)

    def is_plain_text(self, name: str) -> bool:
        return self._table.is_plain_text(name)
