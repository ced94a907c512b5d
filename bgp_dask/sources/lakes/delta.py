"""The source for one Parquet file of a Delta table."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pyarrow as pa

from ...arrays import Floats, Indices
from ...io.files import File
from ..arrow import arrow_values, bounds_of, kind_of_type
from ..assembly import NO_VALUE
from ..base import Reader, ReadLog, Source, Spans
from ..bounds import Bounds, of_constants
from ..chunks import MISSING, Chunk, Labels
from ..columns import CATEGORY, TIMESTAMP, Column, Constant
from ..names import match_name
from ..parquet import ParquetSource
from .delta_log import DeltaEntry


@dataclass(frozen=True, eq=False)
class _UndeletedReader(Reader):
    """A reader that drops the rows which a deletion vector marks."""

    reader: Reader
    spans: Spans
    """The ranges that the inner reader covers, counting deleted rows too."""
    deleted: Indices

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        spans, span = iter(self.spans), range(0)
        for chunk in cast(Iterator[Chunk], self.reader.pieces(log)):
            span = span or next(spans)
            first, last = np.searchsorted(self.deleted, [span.start, span.start + len(chunk)])
            kept = np.delete(np.arange(len(chunk)), self.deleted[first:last] - span.start)
            span = span[len(chunk) :]
            if len(kept):
                columns = [values[kept] for values in chunk.columns]  # type: ignore[index]
                carried = {slot: values.take(kept) for slot, values in chunk.carried.items()}
                yield Chunk(len(kept), columns, carried=carried)


class DeltaFileSource(Source):
    """One file of a Delta table, with the table's column names and without its deleted rows."""

    has_lists = True

    def __init__(self, label: str, entry: DeltaEntry) -> None:
        stored = self._stored = ParquetSource(label, cast(File, entry.file))
        super().__init__(label, stored.name, entry.schema.names)
        self._physical, self._deleted = {}, entry.deleted
        for field in entry.schema:
            mapped = (field.metadata or {}).get(b"delta.columnMapping.physicalName")
            name = mapped.decode() if entry.is_mapped and mapped else field.name
            self._physical[field.name] = own = match_name(name, stored.names) or ""
            if field.name in entry.values:
                self.constants[field.name] = _constant(entry.values[field.name])
            elif not own:  # it was added to the table later
                self.constants[field.name] = NO_VALUE
        self.edges = (stored.edges - np.searchsorted(self._deleted, stored.edges)).tolist()
        self.rows, self.stamp = self.edges[-1], entry.stamp

    def kind(self, name: str) -> str:
        return self._stored.kind(self._physical[name])

    def stored_type(self, name: str) -> object:
        return self._stored.stored_type(self._physical[name])

    def block_width(self, name: str) -> int:
        return self._stored.block_width(self._physical[name])

    def statistics(self, names: Collection[str]) -> list[dict[str, Bounds]]:
        logical = {self._physical[name]: name for name in names}
        found = self._stored.statistics(logical)
        return [{logical[name]: bounds for name, bounds in each.items()} for each in found]

    def choose(self, columns: Sequence[Column]) -> None:
        self._stored.choose(self._as_stored(columns))
        self.chunk_rows, self.reader_bytes = self._stored.chunk_rows, self._stored.reader_bytes

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        if not len(deleted := self._deleted):
            return self._stored.reader(self._as_stored(columns), spans)
        kept_before = deleted - np.arange(len(deleted))
        ends = np.array([(span.start, span.stop - 1) for span in spans if span], int).reshape(-1, 2)
        ends += np.searchsorted(kept_before, ends, side="right")
        own = [range(first, last + 1) for first, last in ends.tolist()]
        near = deleted[(deleted >= ends.min(initial=2**62)) & (deleted <= ends.max(initial=0))]
        return _UndeletedReader(self._stored.reader(self._as_stored(columns), own), own, near)

    def _as_stored(self, columns: Sequence[Column]) -> list[Column]:
        return [replace(column, name=self._physical[column.name]) for column in columns]


def logged_bounds(entry: DeltaEntry, names: Collection[str]) -> dict[str, Bounds]:
    """Return the bounds that a Delta log gives for these columns of one file.

    The log cuts texts short, so those are left out. It rounds times down and fractions either way,
    so those bounds are widened.
    """
    found = of_constants({name: _constant(value) for name, value in entry.values.items()})
    for name in entry.extremes.keys() & {*names} - found.keys():
        low, high = entry.extremes[name]
        for kind, least, most, _ in bounds_of(name, pa.concat_arrays([low, high])).values():
            if isinstance(least, float) and isinstance(most, float):
                is_exact = pa.types.is_integer(low.type) or pa.types.is_date(low.type)
                slack = 1e-3 if kind == TIMESTAMP else 1e-6 * max(abs(least), abs(most))
                slack *= not is_exact
                found[name] = Bounds(kind, least - slack * (kind != TIMESTAMP), most + slack)
    return found


def _constant(value: pa.Array) -> Constant:
    kind, labels = kind_of_type(value.type) or "", cast(Labels, arrow_values(value, True))
    number = math.nan if kind == CATEGORY else cast(Floats, arrow_values(value, False))[0]
    label = None if labels.codes[0] == MISSING else labels.texts[labels.codes[0]]
    return Constant(kind, float(number), label)
