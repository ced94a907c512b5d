"""The source for queries and streams of Arrow batches, such as those of Polars and DuckDB.

Such a source lives in this process, may be readable only once, and may give its rows in another
order each time. So the chosen columns are read once, into scratch files that tasks then read.
"""

import contextlib
import itertools
import os
import re
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ...errors import BGPError, InputError, NoSuchRows, RunError
from ...io.scratch import local_root, scratch_allowed, scratch_folder
from ..arrow import ArrowTableReader, Periods, chunks_of
from ..base import Reader, ReadLog, Spans, overlaps
from ..chunks import Chunk
from ..columns import CARRIED, Column
from ..schemas import ArrowSchemaSource

_MAX_HELD_BYTES, _MAX_TABLE_BYTES = 64 * 2**20, 16 * 2**20
"""A stream up to the first size stays in memory, and a longer one is spooled in tables of up to the
second. Larger sizes save files, and need more memory."""
_BATCH_VALUES = 2**20
"""The values to ask an engine for at once. More saves calls, and needs more memory."""
_REORDERS = re.compile(r"\b(join|group.by|aggregate|unique|distinct|sample|window|union)", re.I)
_SORTS = re.compile(r"\b(sort by|order.by|top.n)\b", re.I)


@dataclass(frozen=True)
class Query:
    """One interface to the queries and streams of every engine."""

    schema: pa.Schema
    batches: Callable[[list[int], int], Iterable[pa.RecordBatch | pa.Table]]
    """A function that runs it for the columns at these positions, in batches of about this many
    rows. It takes positions because names could be read as SQL or as patterns."""
    plan: Callable[[], str] | None = None
    """A function that returns the engine's plan as text, if it has one."""


def query_of(value: Any, packages: set[str]) -> Query:
    """Wrap a lazy frame, relation, dataset or stream, whose class comes from one of `packages`."""
    if "polars" in packages:
        import polars

        lacking = [t for t in value.collect_schema().dtypes() if str(t) in ("Int128", "UInt128")]
        value = value.cast(dict.fromkeys(lacking, polars.Float64))  # Arrow has no such types
        return Query(
            polars.DataFrame(schema=value.collect_schema()).to_arrow().schema,
            lambda chosen, rows: (
                frame.to_arrow()
                for frame in value.select(polars.nth(chosen)).collect_batches(chunk_size=rows)
            ),
            value.explain,
        )
    if packages & {"duckdb", "_duckdb"}:
        return Query(
            pa.RecordBatchReader.from_stream(value.limit(0)).read_all().schema,
            lambda chosen, rows: pa.RecordBatchReader.from_stream(
                value.project(", ".join(f"#{j + 1}" for j in chosen))
            ),
            value.explain,
        )
    if "pyarrow" in packages and hasattr(value, "scanner"):  # a Dataset
        return Query(
            value.schema,
            lambda chosen, rows: value.to_batches(
                [value.schema.names[j] for j in chosen], batch_size=rows, fragment_readahead=1
            ),
        )
    is_scanner = "pyarrow" in packages and hasattr(value, "to_reader")
    reader = value.to_reader() if is_scanner else pa.RecordBatchReader.from_stream(value)
    return Query(reader.schema, lambda chosen, _: (batch.select(chosen) for batch in reader))


class _SpoolFolder(str):
    """The path of a folder that lasts as long as anything in this process may still read it."""

    @classmethod
    def create(cls) -> "_SpoolFolder":
        """Create a new scratch folder."""
        stack = contextlib.ExitStack()
        folder = cls(stack.enter_context(scratch_folder(local_root())))
        weakref.finalize(folder, stack.close)
        return folder


@dataclass(frozen=True, eq=False)
class _SpoolReader(Reader):
    """A reader of the scratch files that a long stream was spooled to."""

    label: str
    folder: _SpoolFolder
    cuts: list[tuple[int, int, int]]
    columns: Sequence[Column]
    periods: Periods

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        for number, start, stop in self.cuts:
            try:
                with pa.memory_map(os.path.join(self.folder, str(number))) as file:
                    table = pa.ipc.open_stream(file).read_all()
            except FileNotFoundError:
                raise RunError(
                    f"{self.label} is a stream, so it was spooled to {self.folder}, which a worker "
                    "cannot see. Set DASK_BGP__SCRATCH to a folder that all share, or write the "
                    "rows to Parquet on shared storage."
                ) from None
            rows = table.select([c.name for c in self.columns]).slice(start, stop - start)
            yield from chunks_of(rows, self.columns, self.periods)


class StreamSource(ArrowSchemaSource):
    """A query or stream, which is read once when its columns are chosen."""

    is_fast_to_read = True

    def __init__(self, label: str, value: object, packages: set[str]) -> None:
        with _explained(label):
            self._query = query_of(value, packages)
        super().__init__(label, "", self._query.schema)
        self._held: list[pa.Table] = []
        self._folder: _SpoolFolder | None = None
        self.has_index = False  # only the chosen columns are kept

    def choose(self, columns: Sequence[Column]) -> None:
        names, heights, size = [column.name for column in columns], [], 0
        for name in (column.name for column in columns if column.kind != CARRIED):
            self.kind(name)  # refuses it before the stream is spent
        with _explained(self.label):
            for table in self._tables(names):
                heights.append(len(table))
                self._held.append(table)
                size += table.nbytes
                if size > _MAX_HELD_BYTES:
                    self._spool(len(heights) - len(self._held))
        self.edges = [0, *itertools.accumulate(heights)]
        self.rows, self.in_driver_memory = self.edges[-1], not self._folder
        self.reader_bytes = 2 * _MAX_TABLE_BYTES if self._folder else 0
        if not self.rows and self._query.plan is None:
            raise NoSuchRows(
                f"{self.label} has no rows. If it is a stream that has been read, open it again."
            )

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        cuts = list(overlaps(self.edges, spans))
        if self._folder:
            return _SpoolReader(self.label, self._folder, cuts, columns, self.periods)
        names = [column.name for column in columns]
        tables = [self._held[i].select(names).slice(start, stop - start) for i, start, stop in cuts]
        return ArrowTableReader(tables, columns, self.periods)

    def reorders(self) -> bool:
        if self._query.plan is None:
            return False
        # Look for a step that keeps no order after the last sort. A plan lists its last step first.
        with _explained(self.label):
            plan = re.sub(r'"[^"]*"', "", self._query.plan())
        return bool(_REORDERS.search(_SORTS.split(plan)[0]))

    def _tables(self, names: list[str]) -> Iterator[pa.Table]:
        """Yield the rows in tables that are long enough to be cheap, yet fit in a task."""
        values = sum(_values_in(self.types[name]) for name in names)
        waiting, size = [], 0
        positions = [self.names.index(name) for name in names]
        for batch in self._query.batches(positions, max(2**10, _BATCH_VALUES // values)):
            table = pa.table(batch).rename_columns(names)
            bytes_in_all = table.nbytes
            step = max(1, len(table) * _MAX_TABLE_BYTES // max(1, bytes_in_all))
            for top in range(0, len(table), step):
                waiting.append(table.slice(top, step))
                size += bytes_in_all * len(waiting[-1]) // len(table)
                if 2 * size >= _MAX_TABLE_BYTES:
                    yield _as_one(waiting)
                    waiting, size = [], 0
        if waiting:
            yield _as_one(waiting)

    def _spool(self, first: int) -> None:
        if not scratch_allowed():
            raise InputError(
                f"{self.label} is a stream that is too long to hold, and scratch files are turned "
                "off. Set DASK_BGP__SCRATCH to a folder, or write the rows to Parquet."
            )
        self._folder = self._folder or _SpoolFolder.create()
        for number, table in enumerate(self._held, first):
            path = os.path.join(self._folder, str(number))
            try:
                with pa.ipc.new_stream(path, table.schema) as out:
                    out.write_table(table)
            except OSError as error:
                raise RunError(
                    f"Could not spool {self.label} to {self._folder}: {error}. Set "
                    "DASK_BGP__SCRATCH to a folder with room for its chosen columns."
                ) from error
        self._held.clear()


def _as_one(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables).combine_chunks()


def _values_in(arrow_type: pa.DataType) -> int:
    return int(getattr(arrow_type, "list_size", 256)) if pa.types.is_nested(arrow_type) else 1


@contextlib.contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except (BGPError, MemoryError):
        raise
    except Exception as error:  # each engine raises its own kinds
        raise InputError(f"{label} could not be read: {type(error).__name__}: {error}") from error
