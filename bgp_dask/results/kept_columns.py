"""Columns that are written beside predictions, each with one Arrow type in all of the output."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..data.keys import EXACT_WHOLE_NUMBERS
from ..data.table import Table, TableReader
from ..errors import InputError
from ..sources.arrow import kind_of_type, without_views
from ..sources.base import Reader, ReadLog
from ..sources.chunks import Chunk, Labels, Piece, times_of
from ..sources.columns import CARRIED, CATEGORY, Column, Constant
from ..sources.csv.untyped import ANY_TYPE, in_common, parsed, types_holding


class _KeptColumn(NamedTuple):
    """One kept column, with its type in the output and the input that it comes from."""

    name: str
    type: pa.DataType
    input: int
    place: int
    """The column's index among those that its input reads."""
    column: Column


@dataclass(frozen=True, eq=False)
class KeptColumns:
    """The columns that `keep` names, and where each is among a table's inputs."""

    columns: tuple[_KeptColumn, ...]
    widths: tuple[int, ...]
    """How many of each input's columns the fit itself uses. They come first."""

    @classmethod
    def of(cls, table: Table, names: Sequence[str]) -> "KeptColumns":
        """Find these columns in a counted table, where a column's `slot` is its index in names."""
        found = {}
        for i, each in enumerate(table.inputs):
            for index, column in enumerate(each.columns):
                if column.slot is not None and column.name == each.source.names[column.position]:
                    name, stored = names[column.slot], each.source.stored_type(column.name)
                    found[name] = _KeptColumn(name, _common_type(name, stored), i, index, column)
        for name in names:
            if name not in found:
                raise InputError(f"{name!r} is a block of numbers here, so it cannot be kept.")
        widths = (sum(c.kind != CARRIED for c in each.columns) for each in table.inputs)
        return cls(tuple(found[name] for name in names), tuple(widths))

    @property
    def types(self) -> dict[str, pa.DataType]:
        return {each.name: each.type for each in self.columns}

    def queue_for(self, reader: TableReader) -> "KeptQueue":
        """Return the queue that holds these columns as one task reads them."""
        return KeptQueue(self, reader)


class KeptQueue:
    """Holds the kept columns of the rows that its `reader` has read, until they are written."""

    def __init__(self, kept: KeptColumns, reader: TableReader) -> None:
        self._kept = kept
        self._waiting = {each.name: deque[Any]() for each in kept.columns}
        readers: list[Reader] = [
            _QueueingReader(own, self, i) for i, own in enumerate(reader.readers)
        ]
        self.reader = replace(reader, readers=readers)

    def take(self, rows: int) -> list[pa.ChunkedArray]:
        """Return the next rows of each column, which `reader` must have passed already."""
        taken = []
        for each in self._kept.columns:
            waiting, arrays, left = self._waiting[each.name], [], rows
            while left:
                if len(array := waiting.popleft()) > left:
                    waiting.appendleft(array[left:])
                arrays.append(array[:left])
                left -= len(arrays[-1])
            taken.append(pa.chunked_array(arrays, each.type))
        return taken

    def set_aside(self, input: int, piece: Piece) -> Piece:
        """Queue a piece's kept columns, and return it with only those that the fit uses."""
        for each in self._kept.columns:
            if each.input != input:
                continue
            if not isinstance(piece, Chunk):
                values = piece[:, each.column.position]
            elif (values := piece.carried.get(each.column.slot)) is None:  # type: ignore[arg-type, assignment]
                values = piece.columns[each.place]  # type: ignore[assignment]
            self._waiting[each.name].append(_converted(each, values))
        if not isinstance(piece, Chunk):
            return piece
        return Chunk(piece.rows, piece.columns[: self._kept.widths[input]], piece.place)


@dataclass(frozen=True, eq=False)
class _QueueingReader(Reader):
    """A reader that puts each piece's kept columns in a queue, and passes the others on."""

    reader: Reader
    queue: KeptQueue
    input: int

    def pieces(self, log: ReadLog) -> Iterator[Piece]:
        return (self.queue.set_aside(self.input, piece) for piece in self.reader.pieces(log))


def _common_type(name: str, stored: Any) -> pa.DataType:
    """Return one Arrow type that can hold a column's values from every file of a source.

    For each file, `stored` has a NumPy or Arrow type, the `Constant` that is the column's only
    value there, or for CSV a tuple of the types that its text could be parsed as.
    """
    constants = {each for each in stored if isinstance(each, Constant) and each.label is not None}
    as_text = [each for each in stored if isinstance(each, tuple)]
    if constants:
        is_text = any(each.kind == CATEGORY for each in constants)
        as_text.append(() if is_text else types_holding(pa.array([c.label for c in constants])))
    found = [_plain_arrow_type(each) for each in stored if not isinstance(each, Constant | tuple)]
    if as_text:
        holding = reduce(in_common, as_text, ANY_TYPE)
        found.append(holding[0] if holding else pa.string())
    distinct = [each for i, each in enumerate(found) if i == 0 or each != found[i - 1]]
    schemas = [pa.schema({name: each}) for each in (pa.null(), *distinct)]
    try:
        common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        held = " and ".join(sorted({*map(str, distinct)} - {"null"}))
        raise InputError(
            f"The column {name!r} is stored as {held} in different files, so it cannot be kept. "
            "Give it one type."
        ) from None
    return pa.string() if types.is_null(common) else common


def _plain_arrow_type(stored: np.dtype | pa.DataType) -> pa.DataType:
    if isinstance(stored, np.dtype):
        return pa.from_numpy_dtype(_native(stored))
    if types.is_dictionary(stored):
        return _plain_arrow_type(stored.value_type)
    return without_views(stored)


def _native(dtype: np.dtype) -> np.dtype:
    """Return the nearest NumPy type that Arrow has."""
    if dtype.kind in "mM" and np.datetime_data(dtype)[0] not in ("ms", "us", "ns"):
        return np.dtype(f"{dtype.kind}8[s]")
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return dtype.newbyteorder("=")


def _converted(each: _KeptColumn, values: Any) -> pa.Array:
    try:
        if isinstance(values, Labels):
            texts = _from_arrow(pa.array(values.texts, pa.string()), each.type)
            return texts.take(pa.array(values.codes, mask=values.codes < 0))
        if isinstance(values, np.ndarray):
            values = _from_numpy(each, values)
        return _from_arrow(values, each.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
        raise InputError(
            f"The column {each.name!r} cannot be kept as {each.type}: {error}. Give it one type."
        ) from None


def _from_arrow(array: pa.Array, wanted: pa.DataType) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if array.type == wanted:
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), wanted)
    if types.is_dictionary(array.type):
        return _from_arrow(array.dictionary, wanted).take(array.indices)
    is_parsed = types.is_string(array.type) and kind_of_type(wanted) != CATEGORY
    return parsed(array, wanted) if is_parsed else array.cast(wanted)


def _from_numpy(each: _KeptColumn, values: np.ndarray) -> pa.Array:
    """Copy values into Arrow, as readers reuse their buffers. NaN becomes null."""
    values = values.astype(_native(values.dtype))
    if values.dtype.kind == "f" and types.is_timestamp(each.type):
        values = times_of(values)
    elif values.dtype.kind == "f" and types.is_duration(each.type):
        values = times_of(values) - np.datetime64(0, "us")
    was_whole = values.dtype.kind == "f" and types.is_integer(each.type)
    if was_whole and np.fmax.reduce(np.abs(values)) >= EXACT_WHOLE_NUMBERS:
        raise InputError(
            f"The column {each.name!r} has numbers of 2⁵³ or more, which lose digits as this "
            "source is read. Keep a copy of it that the fit does not use, with no fill value."
        )
    return pa.array(values, from_pandas=True)
