"""The columns that a model uses, by name, from one source or from arrays side by side."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, Task

from ..arrays import Indices
from ..errors import InputError
from ..sources.base import Reader, ReadLog, Spans, overlaps
from ..sources.chunks import Chunk, Labels, Piece, Values
from ..sources.columns import Column
from ..sources.concat import Concat
from ..sources.dask import Compute
from .inputs import Input
from .opening import checked_rows
from .survey import count_rows


class Variable(NamedTuple):
    input: int
    place: int
    """Among the columns that its input reads."""
    kind: str
    labels: tuple[str, ...] = ()
    """Of a block's elements."""
    order: Indices | None = None
    """Of those elements, if an array holds them in another."""


class Stretch(NamedTuple):
    """Consecutive rows, valid until the next are read."""

    columns: dict[str, Values]
    rows: int
    place: Callable[[int], str]
    """For a message about one of them."""
    numbers: range
    """Theirs in the source. Empty if those are not known."""


@dataclass(frozen=True, eq=False)
class TableReader:
    readers: list[Reader]
    variables: Mapping[str, Variable]
    positions: tuple[tuple[int, ...], ...]
    """Of each input's columns, for an input that yields arrays."""
    spans: Spans | None
    """None if the rows are not counted, or if files before them were skipped."""
    refuse_absent: bool

    def stretches(self, log: ReadLog, most: int) -> Iterator[Stretch]:
        streams = [reader.pieces(log) for reader in self.readers]
        unread: list[Piece] = [np.empty(0) for _ in streams]
        spans, span = iter(self.spans or ()), range(0)
        while True:
            unread = [p if len(p) else next(s, p) for p, s in zip(unread, streams, strict=True)]
            if self.refuse_absent and log.absent:
                raise InputError(
                    f"The chunk {min(log.absent)} is absent from its zarr store. Finish "
                    'writing the store or, if it is sparse, pass absent_chunks="fill".'
                )
            if not (count := min(most, *map(len, unread))):
                break
            pieces, unread = [_cut(p, 0, count) for p in unread], [_cut(p, count) for p in unread]
            span = span or next(spans, span)
            columns = {name: self._values(pieces, each) for name, each in self.variables.items()}
            yield Stretch(columns, count, _placing(pieces[0], span), span[:count])
            span = span[count:]
        if span or any(spans) or any(map(len, unread)):
            raise InputError("A source ended early. Fit it again when nothing writes to it.")

    def _values(self, pieces: list[Piece], variable: Variable) -> Values:
        piece = pieces[variable.input]
        if isinstance(piece, Chunk):
            values = piece.columns[variable.place]
        elif variable.labels:
            values = piece if variable.order is None else piece[:, variable.order]
        else:
            values = piece[:, self.positions[variable.input][variable.place]]
        if isinstance(values, Labels):
            return values
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(values, np.float64)
        return values.reshape(len(values), -1) if variable.labels else values


def _cut(piece: Piece, start: int, stop: int | None = None) -> Piece:
    stop = len(piece) if stop is None else stop
    if start == stop:
        return np.empty(0)
    return piece.cut(start, stop) if isinstance(piece, Chunk) else piece[start:stop]


def _placing(piece: Piece, span: range) -> Callable[[int], str]:
    def place(row: int) -> str:
        number = f" at row {span[row]}, counting from 0" if span else ""
        line = piece.place(row) if isinstance(piece, Chunk) and piece.place else ""
        return number + f" ({line})" * bool(line)

    return place


@dataclass(frozen=True, eq=False)
class Table:
    """Its own rows are those of the source that a filter's statistics could not rule out."""

    inputs: tuple[Input, ...]
    variables: Mapping[str, Variable]
    refuse_absent: bool
    kept: tuple[range, ...] | None = None
    """Of the source's rows. None stands for all."""
    is_whole: bool = True
    """Whether every file was opened, so that the rows' numbers are the user's."""

    @property
    def sources(self) -> list[Concat]:
        return [each.source for each in self.inputs]

    @property
    def source(self) -> Concat:
        return self.inputs[0].source

    @property
    def dask_arrays(self) -> list[da.Array]:
        return [array for source in self.sources for array in source.arrays]

    @property
    def rows(self) -> int | None:
        return self.source.rows if self.kept is None else self._edges[-1]

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *itertools.accumulate(map(len, self.kept or ()))]

    def counted(self, compute: Compute, remote: bool) -> "Table":
        inputs = tuple(count_rows(each, None, compute, remote)[0] for each in self.inputs)
        if len(inputs) > 1:
            checked_rows([each.source for each in inputs])
        variables = {
            name: each._replace(kind=each.kind or inputs[each.input].columns[each.place].kind)
            for name, each in self.variables.items()
        }
        return replace(self, inputs=inputs, variables=variables)

    def stored(self, name: str) -> tuple[Concat, Column]:
        own = self.inputs[self.variables[name].input]
        return own.source, own.columns[self.variables[name].place]

    def shipped(self) -> "Table":
        return replace(self, inputs=tuple(each.shipped() for each in self.inputs))

    def chunk_start(self, row: int) -> int:
        if self.kept is None:
            return self.source.chunk_start(row)
        i = min(bisect.bisect_right(self._edges, row), len(self.kept)) - 1
        span = self.kept[i]
        near = self.source.chunk_start(span.start + row - self._edges[i])
        return self._edges[i] + min(max(near, span.start), span.stop) - span.start

    def reader(self, spans: Spans) -> Task:
        """A task argument that becomes the `TableReader` of these rows."""
        if self.kept is not None:
            spans = [self.kept[i][a:b] for i, a, b in overlaps(self._edges, spans)]
        readers = [each.source.reader(each.columns, spans) for each in self.inputs]
        return self._reading(readers, tuple(spans) if self.is_whole else None)

    def partitions(self) -> list[Task]:
        """As `reader`, while the rows are not counted. There is then only one input."""
        return [self._reading([r], None) for r in self.source.partitions(self.inputs[0].columns)]

    def _reading(self, readers: Sequence[Task], spans: Spans | None) -> Task:
        return Task(
            None,
            TableReader,
            List(*readers),
            self.variables,
            self._positions,
            spans,
            self.refuse_absent,
        )

    @cached_property
    def _positions(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(c.position for c in each.columns) for each in self.inputs)
