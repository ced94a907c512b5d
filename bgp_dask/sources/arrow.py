"""Arrow's columns, through which Parquet, CSV and data frames all arrive."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from .encoding import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP, Column
from .values import MISSING, Chunk, Labels, Values, values_of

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
    ),
}
_DOUBLE = pa.float64()
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def kind_of_type(arrow_type: Any) -> str | None:
    kinds = (kind for kind, tests in _KINDS.items() if any(test(arrow_type) for test in tests))
    return next(kinds, None)


def chunk_of(rows: int, arrays: Sequence[Any], columns: Sequence[Column]) -> Chunk:
    pairs = zip(arrays, columns, strict=True)
    return Chunk(rows, [arrow_values(array, column.kind == CATEGORY) for array, column in pairs])


def arrow_values(array: Any, as_labels: bool) -> Values:
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if as_labels:
        codes, distinct = dictionary_of(array)
        is_time = kind_of_type(distinct.type) == TIMESTAMP or types.is_floating(distinct.type)
        plain = list(distinct.to_numpy(zero_copy_only=False)) if is_time else distinct.to_pylist()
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


def dictionary_of(array: Any) -> tuple[Any, Any]:
    """Each row's position among the distinct values, or MISSING; and those values."""
    if types.is_null(array.type) or types.is_string_view(array.type):
        array = array.cast(pa.string())
    if not types.is_dictionary(array.type):
        array = pc.dictionary_encode(array)
    return array.indices.cast(pa.int32()).fill_null(MISSING).to_numpy(), array.dictionary
