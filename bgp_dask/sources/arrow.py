"""Conversion of Arrow arrays to chunks. Parquet, CSV and data frames are all read through it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from ..arrays import Codes
from ..errors import InputError, require_extra
from ..messages import LEAVE_IT_OUT
from .base import Reader, ReadLog
from .bounds import Bounds
from .chunks import MISSING, Chunk, Labels, Values, nan_column, rows_at_once, values_of
from .columns import BLOCK, BOOLEAN, CARRIED, CATEGORY, NUMBER, TIMESTAMP, Column

_KINDS = {
    "": (types.is_null,),
    BOOLEAN: (types.is_boolean,),
    NUMBER: (
        types.is_integer,
        types.is_floating,
        types.is_decimal,
        types.is_duration,
        types.is_time,
    ),
    TIMESTAMP: (types.is_timestamp, types.is_date),
    CATEGORY: (
        types.is_dictionary,
        types.is_string,
        types.is_large_string,
        types.is_string_view,
        types.is_binary,
        types.is_large_binary,
        types.is_binary_view,
    ),
    BLOCK: (types.is_list, types.is_large_list, types.is_fixed_size_list),
}
_PLAIN_EXTENSIONS = ("arrow.fixed_shape_tensor",)
Periods = Mapping[str, str]
"""The frequency of each column of pandas periods, by the column's name."""
_DOUBLE = pa.float64()
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def kind_of_type(arrow_type: pa.DataType) -> str | None:
    """Return the kind of column for an Arrow type: "" for the null type, None if unusable."""
    arrow_type = storage_type(arrow_type)
    kinds = (kind for kind, tests in _KINDS.items() if any(test(arrow_type) for test in tests))
    kind = next(kinds, None)
    if kind == BLOCK:
        return BLOCK if kind_of_type(arrow_type.value_type) in (NUMBER, BOOLEAN, "") else None
    return kind


def chunk_of(
    rows: int, arrays: Sequence[pa.Array], columns: Sequence[Column], periods: Periods | None = None
) -> Chunk:
    """Convert one Arrow array for each column into a chunk."""
    converted: list[Values] = []
    carried = {}
    for array, column in zip(arrays, columns, strict=True):
        if column.kind == BLOCK:
            converted.append(block_values(array, column))
        elif periods and column.name in periods:
            converted.append(_period_labels(array, periods[column.name]))
        elif column.kind == CARRIED:
            converted.append(nan_column(rows))
        else:
            converted.append(arrow_values(array, column.kind == CATEGORY))
        if column.slot is not None and column.name in (periods or ()):
            carried[column.slot] = converted[-1]
        elif column.slot is not None:
            carried[column.slot] = array.cast(without_views(array.type))
    return Chunk(rows, converted, carried=carried)


def arrow_values(array: pa.Array, as_labels: bool) -> Values:
    """Convert an Arrow array to labels, or to float64 with times and durations in seconds."""
    array = _plain(array)
    if as_labels:
        codes, distinct = dictionary_of(array)
        own = distinct.type
        if own in (pa.string(), pa.large_string()) and not distinct.null_count:
            return Labels(codes, distinct.to_numpy(zero_copy_only=False).tolist())
        in_numpy = (
            types.is_floating(own) or types.is_duration(own) or kind_of_type(own) == TIMESTAMP
        )
        plain = list(distinct.to_numpy(zero_copy_only=False)) if in_numpy else distinct.to_pylist()
        return Labels.of(codes, plain)
    kind = array.type
    if kind == _DOUBLE:  # the usual case, and wide tables come here often
        return np.asarray(array.to_numpy(zero_copy_only=False))
    if types.is_time(kind):
        ticks = array.cast(pa.int32() if types.is_time32(kind) else pa.int64())
        return np.asarray(ticks.to_numpy(zero_copy_only=False) / _PER_SECOND[kind.unit])
    if types.is_decimal(kind):  # by way of text, which rounds correctly
        array = array.cast(pa.string()).cast(pa.float64())
    elif types.is_boolean(kind) or types.is_null(kind):
        array = array.cast(pa.float64())
    return values_of(array.to_numpy(zero_copy_only=False), False)


def bounds_of(name: str, ends: pa.Array) -> dict[str, Bounds]:
    """Return a column's bounds by its name, from an array of its least and greatest values.

    The result is empty if those values cannot be relied on.
    """
    kind = kind_of_type(ends.type)
    if ends.null_count or kind not in (NUMBER, BOOLEAN, TIMESTAMP, CATEGORY):
        return {}
    if kind == CATEGORY:
        low, high = ends.to_pylist()
        return {name: Bounds(kind, low, high)} if isinstance(low, str) else {}
    low, high = np.asarray(arrow_values(ends, False)).tolist()
    return {name: Bounds(kind, low, high)} if low <= high else {}


def dictionary_of(array: pa.Array) -> tuple[Codes, pa.Array]:
    """Return each row's position among the distinct values (or MISSING), and those values."""
    if types.is_null(array.type) or types.is_string_view(array.type):
        array = array.cast(pa.string())
    if not types.is_dictionary(array.type):
        array = pc.dictionary_encode(array)
    return array.indices.cast(pa.int32()).fill_null(MISSING).to_numpy(), array.dictionary


def block_values(array: pa.Array, column: Column) -> np.ndarray:
    """Convert a list column to a rows × width array, in the stored type if possible.

    A null or empty list becomes a row of NaN. If the column has no width yet, only the shape of the
    result means anything: it is as wide as the first list that has values.
    """
    array = _plain(array)
    lengths = pc.list_value_length(array).fill_null(0).to_numpy()
    filled = lengths != 0
    width = column.width or int(lengths[filled.argmax()] if len(lengths) else 0)
    if not column.width:
        return np.empty((len(array), width))
    if len(wrong := lengths[filled & (lengths != width)]):
        raise InputError(
            f"The column {column.name!r} has lists of {width:,} and of {wrong[0]:,} values, so it "
            "is no block of features. Give them one length, or " + LEAVE_IT_OUT + "."
        )
    flat = array.flatten()
    is_native = types.is_floating(flat.type) or types.is_integer(flat.type)
    values = flat.to_numpy(zero_copy_only=False) if is_native else arrow_values(flat, False)
    if filled.all():
        return np.reshape(values, (len(array), width))  # type: ignore[arg-type]
    block = np.full((len(array), width), np.nan)
    block[filled] = np.reshape(values, (-1, width))  # type: ignore[arg-type]
    return block


def storage_type(arrow_type: pa.DataType) -> pa.DataType:
    """Unwrap an extension type whose stored values need no decoding. Return others as they are."""
    is_plain = getattr(arrow_type, "extension_name", "") in _PLAIN_EXTENSIONS
    return arrow_type.storage_type if is_plain else arrow_type


def without_views(arrow_type: pa.DataType) -> pa.DataType:
    """Return the plain type for a view type, which Arrow can neither index nor always write."""
    if types.is_string_view(arrow_type):
        return pa.large_string()
    return pa.large_binary() if types.is_binary_view(arrow_type) else arrow_type


def _plain(array: pa.Array) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array.storage if isinstance(array, pa.ExtensionArray) else array


def _period_labels(array: pa.Array, frequency: str) -> Labels:
    pandas = require_extra("pandas", "tables", "Reading periods")
    codes, counts = dictionary_of(_plain(array))
    return Labels.of(codes, [pandas.Period(ordinal=n, freq=frequency) for n in counts.to_pylist()])


def chunks_of(table: pa.Table, columns: Sequence[Column], periods: Periods) -> Iterator[Chunk]:
    """Yield the rows of an Arrow table as chunks of moderate size."""
    step = rows_at_once(columns)
    for start in range(0, len(table), step):
        some = table.slice(start, min(step, len(table) - start))
        yield chunk_of(len(some), some.columns, columns, periods)


@dataclass(frozen=True, eq=False)
class ArrowTableReader(Reader):
    """A reader of Arrow tables that are in memory."""

    tables: list[pa.Table]
    columns: Sequence[Column]
    periods: Periods

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        for table in self.tables:
            yield from chunks_of(table, self.columns, self.periods)
