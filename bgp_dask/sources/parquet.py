"""The source for Parquet files, which each task reads for itself."""

import contextlib
import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from ..io.files import File
from .arrow import Periods, bounds_of, chunk_of, kind_of_type
from .base import Reader, ReadLog, Spans, overlaps
from .bounds import Bounds
from .chunks import Chunk, chunk_rows, rows_at_once
from .columns import CARRIED, CATEGORY, Column
from .schemas import ArrowSchemaSource

_LOCAL_BUFFER_BYTES, _REMOTE_BUFFER_BYTES = 2**16, 2**22
"""Each column has a buffer. A larger one takes fewer requests, and more memory."""
_PAGE_BYTES = 2**20
"""The usual size of a Parquet page, for estimating a reader's memory."""


@contextlib.contextmanager
def _opened(file: File, **options: object) -> Iterator[pq.ParquetFile]:
    """Open a file with buffering, so that a task holds a page per column, not a row group."""
    with file.opened() as stream, contextlib.ExitStack() as stack:
        if file.place.is_local:  # Arrow's own file needs no GIL
            stream = stack.enter_context(pa.OSFile(file.place.url))
        yield pq.ParquetFile(
            stream,
            buffer_size=_buffer_bytes(file),
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit="us",  # nanoseconds wrap around outside 1677 to 2262
            **options,
        )


def _buffer_bytes(file: File) -> int:
    return _LOCAL_BUFFER_BYTES if file.place.is_local else _REMOTE_BUFFER_BYTES


@dataclass(frozen=True, eq=False)
class _ParquetReader(Reader):
    """A reader of row groups, each given as (its number, start, stop)."""

    label: str
    file: File
    columns: Sequence[Column]
    texts: list[str]
    groups: list[tuple[int, int, int]]
    periods: Periods

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        with (
            self.file.place.explained(self.label),
            _opened(self.file, read_dictionary=self.texts) as reader,
        ):
            for group, start, stop in self.groups:
                yield from self._group(reader, group, start, stop)

    def _group(self, reader: pq.ParquetFile, group: int, start: int, stop: int) -> Iterator[Chunk]:
        names, top = [column.name for column in self.columns], 0
        rows = max(1, min(stop, rows_at_once(self.columns)))  # a sample decodes only what it takes
        for batch in reader.iter_batches(rows, [group], names, use_threads=False):
            if top + len(batch) > start:
                in_order = batch.schema.names == names
                arrays = batch.columns if in_order else [batch.column(name) for name in names]
                chunk = chunk_of(len(batch), arrays, self.columns, self.periods)
                yield chunk.cut(start - top, stop - top)
            top += len(batch)
            if top >= stop:
                return
        raise OSError(f"row group {group} ended early")


class ParquetSource(ArrowSchemaSource):
    """One Parquet file, whose row groups are its stored chunks."""

    def __init__(self, label: str, file: File) -> None:
        with file.place.explained(label, opening=True), _opened(file) as reader:
            schema, metadata = reader.schema_arrow, reader.metadata
            heights = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        super().__init__(label, str(file.place), schema)
        self._file, self.edges = file, [0, *itertools.accumulate(heights)]
        self.rows, self.stamp = self.edges[-1], file.stamp

    def choose(self, columns: Sequence[Column]) -> None:
        tallest = max((b - a for a, b in itertools.pairwise(self.edges)), default=0)
        self.chunk_rows = max(1, tallest)
        group = 8 * tallest  # the bytes of one column of a row group
        # Each column holds a dictionary, a page as stored and as decoded, a buffer and two chunks.
        pages = 3 * min(_PAGE_BYTES, group) + min(_buffer_bytes(self._file), group)
        self.reader_bytes = len(columns) * (pages + 2 * min(group, 8 * chunk_rows(len(columns))))

    def statistics(self, names: Collection[str]) -> list[dict[str, Bounds]]:
        with self._file.place.explained(self.label), _opened(self._file) as reader:
            metadata = reader.metadata
        paths = {metadata.schema.column(j).path: j for j in range(metadata.num_columns)}
        found = [dict[str, Bounds]() for _ in self.edges[1:]]
        for (i, own), name in itertools.product(enumerate(found), paths.keys() & {*names}):
            known = metadata.row_group(i).column(paths[name]).statistics
            with contextlib.suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
                if known and known.has_min_max:
                    plain = getattr(self.types[name], "value_type", self.types[name])
                    own |= bounds_of(name, pa.array([known.min, known.max], plain))
        return found

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        used = (column.name for column in columns if column.kind != CARRIED)
        texts = [name for name in used if kind_of_type(self.types[name]) == CATEGORY]
        groups = list(overlaps(self.edges, spans))
        return _ParquetReader(self.label, self._file, columns, texts, groups, self.periods)
