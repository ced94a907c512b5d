"""The sources for pandas and Dask data frames."""

import contextlib
import functools
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.base import collections_to_expr
from dask.task_spec import TaskRef

from ..errors import InputError, call_in_task
from ..messages import LEAVE_IT_OUT
from .arrow import arrow_values, block_values, kind_of_type
from .base import Reader, ReadLog, Source, Spans
from .chunks import Chunk, Labels, Values, kind_of_dtype, nan_column, rows_at_once, values_of
from .columns import BLOCK, BOOLEAN, CARRIED, CATEGORY, NUMBER, TIMESTAMP, Column
from .graphs import GraphSource, IndexedChunk, array_of_objects
from .indexes import Index, index_of, joined
from .names import LIST_AS_CATEGORICAL
from .shuffles import with_stable_shuffles

_OBJECT_KINDS = {
    "": ("empty",),
    BOOLEAN: ("boolean",),
    NUMBER: ("integer", "floating", "mixed-integer-float", "integer-na", "decimal", "timedelta"),
    TIMESTAMP: ("datetime", "datetime64", "date"),
    CATEGORY: ("string", "bytes", "mixed", "mixed-integer"),
}
_CONTAINERS = list | dict | set | np.ndarray


def _as_frame(value: pd.DataFrame | pd.Series) -> tuple[pd.DataFrame, bool]:
    if value.ndim == 2:
        return value, False
    return value.to_frame("y" if value.name is None else value.name), True


def _kind_of_series(series: pd.Series) -> str | None:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return CATEGORY
    if isinstance(dtype, pd.SparseDtype):
        return kind_of_dtype(dtype.subtype)
    if not isinstance(dtype, np.dtype):
        return kind_of_type(pa.array(series.iloc[:0]).type)
    if dtype.kind != "O":
        return kind_of_dtype(dtype)
    known = series.dropna()
    if len(known) and isinstance(known.iloc[0], _CONTAINERS):
        first = known.iloc[0]
        is_row = isinstance(first, list | np.ndarray) and np.asarray(first, object).ndim == 1
        return BLOCK if is_row and all(isinstance(v, numbers.Real) for v in first) else None
    inferred = pd.api.types.infer_dtype(known)
    if inferred.startswith("mixed") and all(isinstance(v, numbers.Number) for v in known):
        return NUMBER
    return next((kind for kind, names in _OBJECT_KINDS.items() if inferred in names), None)


def _series_values(series: pd.Series, as_labels: bool) -> Values:
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _series_values(series.sparse.to_dense(), as_labels)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return values_of(series.to_numpy(), as_labels)
    if isinstance(dtype, pd.CategoricalDtype) and as_labels:
        distinct = cast(Labels, _series_values(pd.Series(dtype.categories), True))
        codes = np.append(distinct.codes, -1)[series.cat.codes.to_numpy()]
        return Labels(codes, distinct.texts)
    if not isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        try:
            return arrow_values(pa.array(series, from_pandas=True), as_labels)
        except (pa.ArrowException, OverflowError):  # objects of several types
            pass
    objects = series.astype(object).where(series.notna(), None).to_numpy()
    return values_of(objects, as_labels)


def _as_stored(series: pd.Series) -> pa.Array | Labels:
    """Return a series as an Arrow array, or as labels if Arrow has no type for it."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if not isinstance(series.dtype, pd.PeriodDtype | pd.IntervalDtype):
        with contextlib.suppress(pa.ArrowException, OverflowError):
            return pa.array(series, from_pandas=True)
    return cast(Labels, _series_values(series, True))


def _lists(series: pd.Series) -> pa.Array:
    lists = pa.array(series, from_pandas=True)
    return lists.cast(pa.list_(pa.float64())) if pa.types.is_null(lists.type) else lists


def _chunk_of_frame(label: str, frame: pd.DataFrame, columns: Sequence[Column]) -> Chunk:
    """Convert a frame that has just these columns into a chunk."""
    converted: list[Values] = []
    for j, column in enumerate(columns):
        try:
            if column.kind == BLOCK:
                converted.append(block_values(_lists(frame.iloc[:, j]), column))
            elif column.kind == CARRIED:
                converted.append(nan_column(len(frame)))
            else:
                converted.append(_series_values(frame.iloc[:, j], column.kind == CATEGORY))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The column {column.name!r} of {label} should hold a {column.kind} in every row "
                f"({error}). Convert it to one type."
            ) from error
    slots = ((j, column.slot) for j, column in enumerate(columns) if column.slot is not None)
    carried = {slot: _as_stored(frame.iloc[:, j]) for j, slot in slots}
    return Chunk(len(frame), converted, carried=carried)


@dataclass(frozen=True, eq=False)
class _PandasReader(Reader):
    """A reader of slices of a pandas frame."""

    label: str
    frames: list[pd.DataFrame]
    columns: Sequence[Column]

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        step = rows_at_once(self.columns)
        for frame in self.frames:
            for start in range(0, len(frame), step):
                yield _chunk_of_frame(self.label, frame.iloc[start : start + step], self.columns)


class PandasSource(Source):
    """A pandas DataFrame or Series."""

    in_driver_memory = is_fast_to_read = has_index = has_lists = True

    def __init__(self, label: str, value: pd.DataFrame | pd.Series) -> None:
        self._frame, self.is_vector = _as_frame(value)
        super().__init__(label, "", [str(name) for name in self._frame.columns])
        self._positions = {name: j for j, name in enumerate(self.names)}
        self._kinds: dict[str, str] = {}
        self.rows = len(self._frame)

    def kind(self, name: str) -> str:
        if name not in self._kinds:
            series = self._frame.iloc[:, self._positions[name]]
            kind = _kind_of_series(series)
            if kind is None:
                raise self.refusal_of_type(name, f"{series.dtype} values")
            self._kinds[name] = kind
        return self._kinds[name]

    def is_plain_text(self, name: str) -> bool:
        return not isinstance(self._frame.dtypes.iloc[self._positions[name]], pd.CategoricalDtype)

    def time_zone(self, name: str) -> str | None:
        dtype = self._frame.dtypes.iloc[self._positions[name]]
        zone = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
        return None if zone is None else str(zone)

    def stored_type(self, name: str) -> object:
        series = self._frame.iloc[:, self._positions[name]]
        stored = _as_stored(series if series.dtype == object else series.iloc[:0])
        return pa.string() if isinstance(stored, Labels) else stored.type

    def block_width(self, name: str) -> int:
        return self.first_width(Column(name, BLOCK))

    def index(self) -> Index:
        return index_of(self._frame.index)

    def values(self, name: str, as_labels: bool) -> Values:
        """Return one whole column, as labels or as numbers."""
        return _series_values(self._frame.iloc[:, self._positions[name]], as_labels)

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        chosen = [self._positions[column.name] for column in columns]
        frames = [self._frame.iloc[span.start : span.stop].iloc[:, chosen] for span in spans]
        return _PandasReader(self.label, frames, columns)


class DaskFrameSource(GraphSource):
    """A Dask DataFrame or Series, each of whose partitions becomes one chunk."""

    has_index = True

    def __init__(self, label: str, value: pd.DataFrame | pd.Series) -> None:
        self._frame, self.is_vector = _as_frame(value)
        self._sample = PandasSource(label, self._frame._meta_nonempty)
        super().__init__(label, "", self._sample.names)

    def kind(self, name: str) -> str:
        if self._frame.dtypes.iloc[self.names.index(name)] == np.dtype(object):
            return CATEGORY
        if (kind := self._sample.kind(name)) == BLOCK:
            raise _lists_refusal(self.label, name)
        return kind

    def is_plain_text(self, name: str) -> bool:
        return self._sample.is_plain_text(name)

    def time_zone(self, name: str) -> str | None:
        return self._sample.time_zone(name)

    def stored_type(self, name: str) -> object:
        is_vague = self._frame.dtypes.iloc[self.names.index(name)] == np.dtype(object)
        return pa.string() if is_vague else self._sample.stored_type(name)

    def choose(self, columns: Sequence[Column]) -> None:
        kinds = [replace(column, kind=column.kind or self.kind(column.name)) for column in columns]
        presumed_text = [
            j for j, c in enumerate(kinds) if c.kind == CATEGORY and columns[j].kind != CATEGORY
        ]
        labels = [self._frame.columns[self.names.index(column.name)] for column in columns]
        self.selection, self._names = self._frame[labels], [column.name for column in columns]
        self._convert = functools.partial(
            _chunk_of_partition, self.label, kinds, presumed_text, self.wants_index
        )
        build_graphs([self])

    def counted(self, logs: Sequence[ReadLog]) -> None:
        super().counted(logs)
        self._index = joined(cast(Index, log.details or {}) for log in logs if log.rows)

    def index(self) -> Index:
        return self._index


def build_graphs(sources: Iterable[DaskFrameSource]) -> None:
    """Build the sources' graphs as one, so that selections from one frame compute it once."""
    sources = list(sources)
    # Fusing would give each its own copy of the steps that they share.
    together = collections_to_expr([each.selection for each in sources]).optimize(
        fuse=len(sources) == 1
    )
    graph, shuffled = with_stable_shuffles(together.__dask_graph__())
    for source, keys in zip(sources, together.__dask_keys__(), strict=True):
        calls = [(call_in_task, source._convert, TaskRef(key)) for key in keys]
        source.set_pieces(array_of_objects(calls, graph=graph), source._names)
        source.is_shuffled = shuffled


def _lists_refusal(label: str, name: str) -> InputError:
    return InputError(
        f"The column {name!r} of {label} holds lists, whose width a Dask frame does not tell. "
        "Pass the path of its Parquet files, or " + LEAVE_IT_OUT + "."
    )


def _chunk_of_partition(
    label: str,
    columns: Sequence[Column],
    presumed_text: list[int],
    with_index: bool,
    frame: pd.DataFrame,
) -> Chunk:
    """Convert a partition into a chunk, checking the object columns that were presumed text."""
    for j in presumed_text:
        if (kind := _kind_of_series(frame.iloc[:, j])) == BLOCK:
            raise _lists_refusal(label, columns[j].name)
        if kind not in ("", CATEGORY):
            raise InputError(
                f"The column {columns[j].name!r} of {label} holds {kind or 'container'}s as "
                "objects. Give it a numeric or datetime dtype, or " + LIST_AS_CATEGORICAL + "."
            )
    chunk = _chunk_of_frame(label, frame, columns)
    index = index_of(frame.index) if with_index else {}
    return IndexedChunk(len(frame), chunk.columns, carried=chunk.carried, index=index)
