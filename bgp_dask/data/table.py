"""The columns that a spec uses, by name, from one source or from several side by side."""

import bisect
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, Task

from ..arrays import Indices
from ..engine.runner import Runner
from ..errors import InputError, NoSuchRows
from ..messages import setting
from ..sources.base import Reader, ReadLog, Source, Spans, overlaps
from ..sources.chunks import Chunk, Labels, Piece, Values
from ..sources.columns import Column
from ..sources.concat import Concat
from .inputs import Input, counted
from .pairing import require_paired

_NO_ROWS = np.empty(0)


class Variable(NamedTuple):
    """The place of one of a spec's columns among a table's inputs."""

    input: int
    place: int
    """The index of the column, or of its first element, among those that its input reads."""
    kind: str
    labels: tuple[str, ...] = ()
    """A label for each element, if it is a block."""
    order: Indices | None = None
    """The columns of an array that are its elements. None stands for all of them, in order."""


class _Heading(NamedTuple):
    """What a task needs to know of an input's columns, without the source that they come from."""

    label: str
    positions: tuple[int, ...]
    """Each column's position in the source."""
    names: tuple[str, ...] | None
    """The name of each column that is read, or of all of an array's columns if it has names."""
    is_table: bool


@dataclass(frozen=True, eq=False)
class Schema:
    """The map that picks the variables out of the pieces that the inputs' readers yield."""

    variables: Mapping[str, Variable]
    headings: tuple[_Heading, ...]

    def stretch(self, pieces: Sequence[Piece], row_numbers: range = range(0)) -> "Stretch":
        """Return the variables on the rows of these pieces, of which each input has one."""
        columns = {name: self._values(pieces, each) for name, each in self.variables.items()}
        return Stretch(columns, len(pieces[0]), row_numbers, pieces, self)

    def _values(self, pieces: Sequence[Piece], variable: Variable) -> Values:
        piece = pieces[variable.input]
        if isinstance(piece, Chunk):
            values = piece.columns[variable.place]
        elif variable.labels:
            values = piece if variable.order is None else piece.take(variable.order, axis=1)
        else:
            values = piece[:, self.headings[variable.input].positions[variable.place]]
        if isinstance(values, Labels):
            return values
        if values.dtype != np.float64 or not values.flags.c_contiguous:
            with np.errstate(over="ignore"):  # an oversized long double is reported as inf
                values = np.ascontiguousarray(values, np.float64)
        elements = len(variable.labels)
        return values.reshape(len(values), elements) if elements else values.ravel()


class Stretch(NamedTuple):
    """Consecutive rows of a table's variables, which are valid until the next are read."""

    columns: dict[str, Values]
    rows: int
    row_numbers: range
    """The rows' numbers in the source. It is empty if those are not known."""
    pieces: Sequence[Piece]
    schema: Schema

    def place(self, row: int) -> str:
        """Say where a row is, as the end of a clause in a message."""
        number = f" at row {self.row_numbers[row]}, counting from 0" if self.row_numbers else ""
        line = self._line(0, row)
        return number + f" ({line})" * bool(line)

    def describe(self, holding: str, name: str, row: int, element: int = 0) -> str:
        """Return a sentence which says that a cell is `holding` something, and where it is."""
        variable = self.schema.variables[name]
        label, positions, names, is_table = self.schema.headings[variable.input]
        index = variable.place + element
        position = positions[index] if variable.order is None else variable.order[element]
        title = f" ({names[index if is_table else position]!r})" if names else ""
        number = f"at row {self.row_numbers[row]}," if self.row_numbers else "in"
        line = self._line(variable.input, row)
        where = f"{number} column {position}{title}, counting from 0."
        return f"{label} has {holding} {where}" + f" That is {line}." * bool(line)

    def _line(self, input: int, row: int) -> str:
        piece = self.pieces[input]
        return piece.place(row) if isinstance(piece, Chunk) and piece.place else ""


@dataclass(frozen=True, eq=False)
class TableReader:
    """Some rows of a table, as a task reads them: a reader for each input, kept in step."""

    readers: list[Reader]
    schema: Schema
    spans: Spans | None
    """The rows' numbers in the source. None if it is not counted, or if files were skipped."""
    refuse_absent: bool

    def stretches(self, max_rows: int, logs: Sequence[ReadLog] = ()) -> Iterator[Stretch]:
        """Yield the rows in order. Each input's reader notes what it meets in its own log."""
        logs = logs or [ReadLog() for _ in self.readers]
        streams = [reader.pieces(log) for reader, log in zip(self.readers, logs, strict=True)]
        unread: list[Piece] = [_NO_ROWS] * len(streams)
        spans, span, rows = iter(self.spans or ()), range(0), 0
        while True:
            unread = [p if len(p) else next(s, p) for p, s in zip(unread, streams, strict=True)]
            if self.refuse_absent and (absent := [log.absent for log in logs if log.absent]):
                raise InputError(
                    f"The chunk {min(absent[0])} is absent from its zarr store. Finish writing "
                    "the store or, if it is sparse, pass " + setting("absent_chunks", "fill") + "."
                )
            if not (count := min(max_rows, *map(len, unread))):
                break
            pieces, unread = [_cut(p, 0, count) for p in unread], [_cut(p, count) for p in unread]
            span = span or next(spans, span)
            yield self.schema.stretch(pieces, span[:count])
            span, rows = span[count:], rows + count
        if span or any(spans) or any(map(len, unread)):
            raise InputError("A source ended early. Fit it again when nothing writes to it.")
        for log in logs:
            log.rows = rows


def _cut(piece: Piece, start: int, stop: int | None = None) -> Piece:
    stop = len(piece) if stop is None else stop
    if start == stop:
        return _NO_ROWS
    if stop - start == len(piece):
        return piece
    return piece.cut(start, stop) if isinstance(piece, Chunk) else piece[start:stop]


@dataclass(frozen=True, eq=False)
class Table:
    """Inputs whose rows are paired by position, and the variables that are read from them.

    A table may have only some of its source's rows, such as those that a filter's statistics could
    not rule out. It numbers its own rows from 0.
    """

    inputs: tuple[Input, ...]
    variables: Mapping[str, Variable]
    refuse_absent: bool = False
    """Whether a chunk that a zarr store lacks is an error."""
    spans: tuple[range, ...] | None = None
    """The source's rows that it has. None stands for all."""
    is_whole: bool = True
    """Whether every file was opened, so that the source's row numbers are the user's."""

    @property
    def sources(self) -> list[Concat]:
        return [each.source for each in self.inputs]

    @property
    def source(self) -> Concat:
        """The first input's source, whose chunks decide how the rows are cut."""
        return self.inputs[0].source

    @property
    def dask_arrays(self) -> list[da.Array]:
        """The graphs that its readers depend on."""
        return [array for source in self.sources for array in source.arrays]

    @property
    def rows(self) -> int | None:
        """How many rows it has, or None until they have been counted."""
        return self.source.rows if self.spans is None else self._edges[-1]

    @property
    def first_row(self) -> int:
        """The source's number for the table's first row."""
        return self.spans[0].start if self.spans else 0

    @property
    def is_fast_to_read(self) -> bool:
        """Whether any stretch of its rows can be read at about the speed of memory."""
        return all(source.is_fast_to_read for source in self.sources)

    @cached_property
    def schema(self) -> Schema:
        """The variables and the inputs' headings, without the sources themselves."""
        headings = []
        for source, columns in ((each.source, each.columns) for each in self.inputs):
            names = tuple(c.name for c in columns) if source.is_table else source.names
            known = names if source.is_table or source.named else None
            positions = tuple(column.position for column in columns)
            headings.append(_Heading(source.label, positions, known, source.is_table))
        return Schema(self.variables, tuple(headings))

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *itertools.accumulate(map(len, self.spans or ()))]

    def stored(self, name: str) -> tuple[Concat, Column]:
        """Return the source of a variable, and its column there."""
        own = self.inputs[self.variables[name].input]
        return own.source, own.columns[self.variables[name].place]

    def counted(self, runner: Runner) -> "Table":
        """Return it with its rows and kinds known. Inputs whose rows do not pair up are refused."""
        inputs = counted(self.inputs, runner)
        if len(inputs) > 1:
            require_same_rows([each.source for each in inputs])
        variables = {
            name: each._replace(kind=each.kind or inputs[each.input].columns[each.place].kind)
            for name, each in self.variables.items()
        }
        return replace(self, inputs=inputs, variables=variables)

    def shipped(self) -> "Table":
        """Return the same rows in a form that workers in other processes can read."""
        return replace(self, inputs=tuple(each.shipped() for each in self.inputs))

    def within(self, rows: range) -> "Table":
        """Return the table of only these of its rows."""
        return replace(self, spans=tuple(self._in_source([rows])))

    def only(self, names: Collection[str]) -> "Table":
        """Return a table that reads only these variables, where the sources allow that."""
        inputs, variables = list[Input](), {}
        for i, own in enumerate(self.inputs):
            wanted = {n: v for n, v in self.variables.items() if v.input == i and n in names}
            places = range(len(own.columns))
            if own.source.is_table:
                runs = (places[v.place :][: len(v.labels) or 1] for v in wanted.values())
                places = sorted({place for run in runs for place in run})  # type: ignore[assignment]
            moved = {place: j for j, place in enumerate(places)}
            for name, each in wanted.items():
                variables[name] = each._replace(input=len(inputs), place=moved[each.place])
            if wanted:
                asked, columns = (tuple(c[j] for j in places) for c in (own.asked, own.columns))
                inputs.append(Input(own.source, asked, columns))
        return replace(self, inputs=tuple(inputs), variables=variables)

    def chunk_start(self, row: int) -> int:
        """Return the nearest row from which reading wastes nothing."""
        if self.spans is None:
            return self.source.chunk_start(row)
        i = min(bisect.bisect_right(self._edges, row), len(self.spans)) - 1
        span = self.spans[i]
        near = self.source.chunk_start(span.start + row - self._edges[i])
        return self._edges[i] + min(max(near, span.start), span.stop) - span.start

    def reader(self, spans: Spans) -> Task:
        """Return a task argument that becomes the `TableReader` of these rows."""
        spans = self._in_source(spans)
        readers = [each.source.reader(each.columns, spans) for each in self.inputs]
        return self._reading(readers, tuple(spans) if self.is_whole else None)

    def partitions(self) -> list[Task]:
        """Return readers that cover a table whose rows are not counted, however many each has."""
        readers = [each.source.partitions(each.columns) for each in self.inputs]
        if len(set(map(len, readers))) > 1:
            raise InputError("The inputs are not cut alike.")
        return [self._reading(own, None) for own in zip(*readers, strict=True)]

    def _in_source(self, spans: Spans) -> Spans:
        if self.spans is None:
            return [range(self.source.rows or 0)[span.start : span.stop] for span in spans]
        return [self.spans[i][a:b] for i, a, b in overlaps(self._edges, spans)]

    def _reading(self, readers: Sequence[Task], spans: Spans | None) -> Task:
        return Task(None, TableReader, List(*readers), self.schema, spans, self.refuse_absent)


def require_same_rows(sources: Sequence[Source]) -> None:
    """Refuse counted sources that are empty, or whose rows are not the same observations."""
    label, rows = sources[0].label, sources[0].rows or 0
    for source in sources:
        if not source.rows:
            raise NoSuchRows(f"{source.label} has no rows, so there is nothing to fit.")
        if source.rows != rows:
            raise InputError(
                f"{label} has {rows:,} rows but {source.label} has {source.rows:,}. They must "
                "describe the same observations, one per row."
            )
    require_paired(sources)
