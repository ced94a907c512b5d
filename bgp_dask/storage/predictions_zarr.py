"""Predictions as a zarr group, with an array for each column, in the conventions of xarray."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from ..errors import InputError
from ..io.drafts import Draft
from ..options import JsonObject
from ..sources.columns import BOOLEAN, Column
from .ingested_v1 import array_keys
from .predictions import COUNTS_KEY, PredictedRows, PredictionWriter, WrittenFiles

_MIN_CHUNK_ROWS, _MAX_CHUNK_ROWS, _MIN_CHUNKS = 2**14, 2**18, 16
"""Chunks are large enough to need few requests, and many enough for tasks to share the work."""
_MAX_BAND_VALUES = 2**22
"""One chunk of every column should hold at most this many values, as a task buffers them."""
_METADATA, _DIMENSION = "zarr.json", "bgp_row"
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_NULL_INTEGER = np.iinfo(np.int64).min


class _Coding(NamedTuple):
    """How one column is stored: its zarr type, its value for null, and its attributes."""

    dtype: Any
    null: Any
    attributes: JsonObject
    casts: tuple[Any, ...] = ()
    """The Arrow types that the column is cast to in turn, to reach `dtype`."""
    if_nulls: JsonObject | None = None
    """The attributes to use instead if the column has nulls.

    They are not used always, because xarray reads any masked integer as a float.
    """


@dataclass(frozen=True, eq=False)
class ZarrPredictionWriter(PredictionWriter):
    """A writer of predictions as a zarr group, in which each task writes whole chunks."""

    marker_file = _METADATA

    def __post_init__(self) -> None:
        _ = self._codings  # refuses a type before any work

    @property
    def row_alignment(self) -> int:
        wanted = min(self.rows // _MIN_CHUNKS, _MAX_BAND_VALUES // len(self._codings))
        power_of_two = 1 << max(0, wanted.bit_length() - 1)
        rows = min(_MAX_CHUNK_ROWS, max(_MIN_CHUNK_ROWS, power_of_two))
        return max(1, min(self.rows, rows))

    def write(
        self, draft: Draft, part: int, span: range, rows: Iterator[PredictedRows]
    ) -> WrittenFiles:
        """Have zarr encode each chunk in memory, and store its bytes in the draft."""
        store: JsonObject = {}
        arrays = {name: self._array(store, name, False) for name in self._codings}
        store.clear()  # the arrays' metadata is written at the end, by `metadata_files`
        keys, with_nulls, top = [], set[str](), span.start
        for band in self._bands(rows, with_nulls):
            for array, values in zip(arrays.values(), band, strict=True):
                array[top : top + len(values)] = values
            top += len(band[0])
            while store:
                key, chunk = store.popitem()
                with draft.opened(key) as file:
                    file.write(chunk.to_bytes())
                keys.append(key)
        return WrittenFiles(keys, frozenset(with_nulls))

    def metadata_files(self, with_nulls: frozenset[str], record: JsonObject) -> dict[str, bytes]:
        store: JsonObject = {}
        for name in self._codings:
            self._array(store, name, name in with_nulls)
        attributes = {"column_names": [*self._keys.values()], COUNTS_KEY: record}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        own = {key: data.to_bytes() for key, data in store.items() if key != self.marker_file}
        return own | {self.marker_file: json.dumps(root).encode()}

    @staticmethod
    def read_counts(marker: bytes) -> JsonObject:
        return dict(json.loads(marker)["attributes"][COUNTS_KEY])

    @cached_property
    def _codings(self) -> dict[str, _Coding]:
        kept = {name: _coding(name, arrow_type) for name, arrow_type in self.kept.items()}
        return kept | dict.fromkeys(self.predicted, _Coding(np.float64, np.nan, {}))

    @cached_property
    def _keys(self) -> dict[str, str]:
        keys = array_keys([Column(name, "") for name in self._codings])
        return dict(zip(self._codings, keys, strict=True))

    def _array(self, store: JsonObject, name: str, has_nulls: bool) -> zarr.Array:
        coding, key = self._codings[name], self._keys[name]
        attributes = coding.if_nulls if has_nulls and coding.if_nulls else coding.attributes
        return zarr.create_array(
            zarr.storage.MemoryStore(store),
            name=key,
            shape=(self.rows,),
            chunks=(self.row_alignment,),
            dtype=coding.dtype,
            fill_value=coding.null,
            compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=[_DIMENSION],
            attributes=attributes | ({"bgp_name": name} if key != name else {}),
            config={"write_empty_chunks": True},
        )

    def _bands(
        self, rows: Iterator[PredictedRows], with_nulls: set[str]
    ) -> Iterator[list[np.ndarray]]:
        """Yield the rows as lists of columns, regrouped so that all but the last fill whole chunks.

        The names of the columns in which nulls are met are added to `with_nulls`.
        """
        waiting: list[list[np.ndarray]] = []
        for predictions, kept in rows:
            columns = dict(zip(self.kept, kept, strict=True))
            with_nulls |= {name for name, values in columns.items() if values.null_count}
            own = [_in_numpy(name, values, self._codings[name]) for name, values in columns.items()]
            waiting.append([*own, *predictions.T])
            if sum(len(each[0]) for each in waiting) >= self.row_alignment:
                joined = [*map(np.concatenate, zip(*waiting, strict=True))]
                whole = len(joined[0]) // self.row_alignment * self.row_alignment
                yield [values[:whole] for values in joined]
                waiting = [[values[whole:] for values in joined]]
        if any(len(each[0]) for each in waiting):
            yield [*map(np.concatenate, zip(*waiting, strict=True))]


def _coding(name: str, kind: Any) -> _Coding:
    import pyarrow as pa  # it is optional, and only kept columns need it
    from pyarrow import types

    if types.is_floating(kind):
        wide = kind == pa.float64()
        return _Coding("f8" if wide else "f4", np.nan, {}, (kind if wide else pa.float32(),))
    if types.is_integer(kind):
        dtype, null = ("u8", 2**64 - 1) if kind == pa.uint64() else ("i8", _NULL_INTEGER)
        return _Coding(dtype, null, {}, (pa.from_numpy_dtype(dtype),), {"_FillValue": null})
    if types.is_boolean(kind):
        masked = {"_FillValue": -1, "bgp_kind": BOOLEAN}
        return _Coding("i1", -1, {"dtype": "bool"}, (pa.int8(),), masked)
    if types.is_timestamp(kind) or types.is_date(kind):
        time = kind if types.is_timestamp(kind) else pa.timestamp("s")
        units = {
            "units": f"{_UNITS[time.unit]} since 1970-01-01",
            "calendar": "proleptic_gregorian",
        }
        return _Coding("i8", _NULL_INTEGER, units, (time, pa.int64()))
    if kind in (pa.string(), pa.large_string()) or types.is_decimal(kind):
        return _Coding(str, "", {}, (pa.large_string(),))
    raise InputError(f"A zarr store cannot keep {name!r}, which holds {kind}. Write Parquet.")


def _in_numpy(name: str, values: Any, coding: _Coding) -> np.ndarray:
    for step in coding.casts:
        values = values.cast(step)
    filled = np.asarray(values.fill_null(coding.null).to_numpy())
    if coding.if_nulls and np.count_nonzero(filled == coding.null) > values.null_count:
        raise InputError(f"{name!r} holds {coding.null}, a zarr store's null. Write Parquet.")
    return filled
