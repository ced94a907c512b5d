"""pandas, Dask and Arrow frames."""

import functools
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.task_spec import TaskRef

from ..errors import InputError, call_in_task
from .arrow import arrow_values, chunk_of, kind_of_type
from .encoding import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP, Column
from .fed import FedTable, array_of_objects
from .levels import Tally
from .table import Run, Table, chunk_rows
from .values import Chunk, Labels, Values, kind_of_dtype, values_of

_OBJECT_KINDS = {
    "": ("empty",),
    BOOLEAN: ("boolean",),
    NUMBER: ("integer", "floating", "mixed-integer-float", "integer-na", "decimal", "timedelta"),
    TIMESTAMP: ("datetime", "datetime64", "date"),
    CATEGORY: ("string", "bytes", "mixed", "mixed-integer"),
}
_CONTAINERS = list | dict | set | np.ndarray


def _as_frame(value: Any) -> tuple[Any, bool]:
    if value.ndim == 2:
        return value, False
    return value.to_frame("y" if value.name is None else value.name), True


def _kind_of_series(series: Any) -> str | None:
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
        return None
    inferred = pd.api.types.infer_dtype(known)
    if inferred.startswith("mixed") and all(isinstance(v, numbers.Number) for v in known):
        return NUMBER
    return next((kind for kind, names in _OBJECT_KINDS.items() if inferred in names), None)


def _series_values(series: Any, as_labels: bool) -> Values:
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _series_values(series.sparse.to_dense(), as_labels)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return values_of(series.to_numpy(), as_labels)
    if isinstance(dtype, pd.CategoricalDtype) and as_labels:
        distinct: Any = _series_values(pd.Series(dtype.categories), True)
        codes = np.append(distinct.codes, -1)[series.cat.codes.to_numpy()]
        return Labels(codes, distinct.texts)
    if not isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        try:
            return arrow_values(pa.array(series, from_pandas=True), as_labels)
        except (pa.ArrowException, OverflowError):  # objects of several types
            pass
    objects = series.astype(object).where(series.notna(), None).to_numpy()
    return values_of(objects, as_labels)


def _chunk_of_frame(label: str, frame: Any, columns: Sequence[Column]) -> Chunk:
    """`frame` has just these columns."""
    converted = []
    for j, column in enumerate(columns):
        try:
            converted.append(_series_values(frame.iloc[:, j], column.kind == CATEGORY))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The column {column.name!r} of {label} should hold a {column.kind} in every row "
                f"({error}). Convert it to one type."
            ) from error
    return Chunk(len(frame), converted)


@dataclass(frozen=True, eq=False)
class _MemoryRun(Run):
    label: str
    frame: Any
    columns: Sequence[Column]

    def chunks(self, absent: set[str]) -> Iterator[Chunk]:
        step = chunk_rows(len(self.columns))
        for start in range(0, len(self.frame), step):
            if isinstance(self.frame, pa.Table):
                some = self.frame.slice(start, step)
                yield chunk_of(len(some), some.columns, self.columns)
            else:
                yield _chunk_of_frame(self.label, self.frame.iloc[start:][:step], self.columns)


class ArrowTable(Table):
    in_driver_memory = True

    def __init__(self, label: str, value: Any) -> None:
        self._table = pa.table(value)
        super().__init__(label, "", self._table.column_names)
        self.rows = len(self._table)

    def kind(self, name: str) -> str:
        kind = kind_of_type(self._table[name].type)
        if kind is None:
            raise self.refusal_of_type(name, self._table[name].type)
        return kind

    def is_plain_text(self, name: str) -> bool:
        return not pa.types.is_dictionary(self._table[name].type)

    def run(self, columns: Sequence[Column], start: int, stop: int) -> Run:
        chosen = self._table.select([column.name for column in columns])
        return _MemoryRun(self.label, chosen.slice(start, stop - start), columns)


class PandasTable(Table):
    in_driver_memory = True

    def __init__(self, label: str, value: Any) -> None:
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

    def values(self, name: str, as_labels: bool) -> Values:
        return _series_values(self._frame.iloc[:, self._positions[name]], as_labels)

    def run(self, columns: Sequence[Column], start: int, stop: int) -> Run:
        chosen = [self._positions[column.name] for column in columns]
        return _MemoryRun(self.label, self._frame.iloc[start:stop].iloc[:, chosen], columns)


class DaskTable(FedTable):
    def __init__(self, label: str, value: Any) -> None:
        self._frame, self.is_vector = _as_frame(value)
        self._sample = PandasTable(label, self._frame._meta_nonempty)
        super().__init__(label, "", self._sample.names)

    def kind(self, name: str) -> str:
        if self._frame.dtypes.iloc[self.names.index(name)] == np.dtype(object):
            return CATEGORY
        return self._sample.kind(name)

    def is_plain_text(self, name: str) -> bool:
        return self._sample.is_plain_text(name)

    def choose(self, columns: Sequence[Column]) -> None:
        self._presumed_text = [
            j for j, c in enumerate(columns) if not c.kind and self.kind(c.name) == CATEGORY
        ]

    def counting_calls(self, columns: Sequence[Column], tally: Tally) -> list[tuple[Any, ...]]:
        labels = [self._frame.columns[self.names.index(column.name)] for column in columns]
        partitions = self._frame[labels].to_delayed()
        convert = functools.partial(_chunk_of_partition, self.label, columns, self._presumed_text)
        calls = [(call_in_task, convert, TaskRef(partition.key)) for partition in partitions]
        # The partitions share one graph.
        self.feed(array_of_objects(calls, partitions[:1]), columns)
        return [(_tallied, TaskRef((self.arrays[0].name, i)), tally) for i in range(len(calls))]

    def counted(self, results: list[Tally]) -> list[Tally]:
        self.measure([tally.rows for tally in results])
        return results


def _chunk_of_partition(
    label: str, columns: Sequence[Column], presumed_text: list[int], frame: Any
) -> Chunk:
    """Dask does not say what a column of objects holds."""
    for j in presumed_text:
        if (kind := _kind_of_series(frame.iloc[:, j])) not in ("", CATEGORY):
            raise InputError(
                f"The column {columns[j].name!r} of {label} holds {kind or 'container'}s as "
                "objects. Give it a numeric or datetime dtype, or list it in categorical."
            )
    return _chunk_of_frame(label, frame, columns)


def _tallied(chunk: Chunk, blank: Tally) -> Tally:
    tally = blank.fresh()
    tally.add(chunk)
    return tally
