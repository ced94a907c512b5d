"""Sources whose pieces are computed by a Dask graph, and handed to tasks by the scheduler."""

import itertools
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from ..errors import RunError
from .base import Notes, Reader, ReadLog, Source, Spans, overlaps
from .chunks import Chunk, Labels, Piece, width_of
from .columns import Column
from .indexes import Index


def array_of_objects(
    nodes: Sequence[object], dependencies: Sequence[Any] = (), graph: Mapping[Key, Any] = {}
) -> da.Array:
    """Return a Dask array with one arbitrary object in each chunk, for a graph to depend on.

    Each node is a value, or (function, *arguments). `graph` holds any other tasks that they need.
    """
    name = f"bgp-chunks-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {
        (name, i): Task((name, i), *node) if isinstance(node, tuple) else DataNode((name, i), node)
        for i, node in enumerate(nodes)
    }
    whole = HighLevelGraph.from_collections(name, {**graph, **layer}, dependencies=dependencies)
    return da.Array(whole, name, ((1,) * len(nodes),), dtype=object)


@dataclass(frozen=True, eq=False)
class IndexedChunk(Chunk):
    """A chunk that comes with the checksums of its rows' labels."""

    index: Index = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _GraphReader(Reader):
    """A reader of pieces that the scheduler has computed already."""

    label: str
    computed: list[Piece]
    indexes: tuple[int, ...]
    cuts: tuple[tuple[int, int, int], ...] = ()
    """For each piece, its length when it was counted and the start and stop of the rows wanted."""

    def pieces(self, log: ReadLog) -> Iterator[Piece]:
        cuts = self.cuts or [(len(piece), 0, len(piece)) for piece in self.computed]
        for piece, (rows, start, stop) in zip(self.computed, cuts, strict=True):
            if len(piece) != rows:
                raise RunError(
                    f"A partition of {self.label} had {rows:,} rows, and then {len(piece):,}. It "
                    "must give the same rows each time it is computed: persist it first."
                )
            if isinstance(piece, IndexedChunk):
                log.details = piece.index
            if isinstance(piece, Chunk):
                columns = [piece.columns[j] for j in self.indexes]
                yield Chunk(rows, columns, carried=piece.carried).cut(start, stop)
            else:
                yield piece[start:stop]


class GraphSource(Source):
    """A source whose pieces are the chunks of a Dask array of objects.

    A subclass calls `set_pieces`, and also `set_lengths` if it knows them.
    """

    def set_pieces(self, array: da.Array, names: Sequence[str]) -> None:
        """Take the Dask array of pieces, and the names of the columns in each piece."""
        self.arrays = [array]
        self._indexes = {name: j for j, name in enumerate(names)}
        self.dask_input_row_bytes = 8 * len(names)

    def set_lengths(self, lengths: Sequence[int]) -> None:
        """Take the number of rows in each piece."""
        self.edges = [0, *itertools.accumulate(lengths)]
        self.rows = self.edges[-1]
        # A reader's first and last pieces may lie mostly outside its rows.
        self.reader_bytes = min(2 * max(lengths, default=0), self.rows) * self.dask_input_row_bytes

    def partitions(self, columns: Sequence[Column]) -> list[Task]:
        return [self._reader(columns, [i], ()) for i in range(len(self.arrays[0]))]

    def counted(self, logs: Sequence[ReadLog]) -> None:
        for log in logs:
            if log.fault:
                raise log.fault
        self.set_lengths([log.rows for log in logs])

    def reader(self, columns: Sequence[Column], spans: Spans) -> Task:
        edges, used = self.edges, list(overlaps(self.edges, spans))
        cuts = tuple((edges[i + 1] - edges[i], first, last) for i, first, last in used)
        return self._reader(columns, [i for i, _, _ in used], cuts)

    def _reader(
        self, columns: Sequence[Column], pieces: list[int], cuts: tuple[tuple[int, int, int], ...]
    ) -> Task:
        computed = List(*(TaskRef((self.arrays[0].name, i)) for i in pieces))
        indexes = tuple(self._indexes[column.name] for column in columns if self.is_table)
        return Task(None, _GraphReader, self.label, computed, indexes, cuts)


def _detached(piece: Piece) -> Piece:
    """Copy a piece's Arrow slices, as a slice is pickled with all that it was cut from."""
    if not isinstance(piece, Chunk) or not piece.carried:
        return piece
    rows = np.arange(piece.rows)
    own = {slot: v if isinstance(v, Labels) else v.take(rows) for slot, v in piece.carried.items()}
    return replace(piece, carried=own)


class ShippedSource(GraphSource):
    """A source in this process's memory, cut into pieces that can be sent to workers."""

    def __init__(self, source: Source, columns: Sequence[Column]) -> None:
        super().__init__(source.label, source.name, source.names, source.extras)
        self._source, self.constants, self.stamp = source, source.constants, source.stamp
        self.is_table, self.notes = source.is_table, source.notes
        reader = cast(Reader, source.reader(columns, [range(source.rows or 0)]))
        pieces = [*map(_detached, reader.pieces(ReadLog()))]
        names = [column.name for column in columns] if self.is_table else self.names
        self.set_pieces(array_of_objects(pieces), names)
        self.dask_input_row_bytes = max(self.dask_input_row_bytes, 8 * width_of(columns))
        self.set_lengths([len(piece) for piece in pieces])

    def kind(self, name: str) -> str:
        return self._source.kind(name)

    def element_labels(self, name: str) -> Sequence[str]:
        return self._source.element_labels(name)

    def is_plain_text(self, name: str) -> bool:
        return self._source.is_plain_text(name)

    def check_levels(self, column: Column, notes: Notes) -> None:
        self._source.check_levels(column, notes)
