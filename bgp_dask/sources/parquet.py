"""Parquet files, which each task reads for itself."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from .arrow import chunk_of, kind_of_type
from .encoding import CATEGORY, Column
from .files import File
from .matrix import overlaps
from .table import Run, Table, chunk_rows
from .values import Chunk

_LOCAL_BUFFER_BYTES, _REMOTE_BUFFER_BYTES = 2**16, 2**22
_PAGE_BYTES = 2**20


@contextlib.contextmanager
def _opened(file: File, **options: Any) -> Iterator[Any]:
    """Buffered, so that a task holds a page of each column and not a whole row group."""
    with file.opened() as stream, contextlib.ExitStack() as stack:
        if file.place.is_local:  # Arrow's own file needs no GIL
            stream = stack.enter_context(pa.OSFile(file.place.url))
        yield pq.ParquetFile(
            stream,
            buffer_size=_buffer_bytes(file),
            pre_buffer=False,
            page_checksum_verification=True,
            **options,
        )


def _buffer_bytes(file: File) -> int:
    return _LOCAL_BUFFER_BYTES if file.place.is_local else _REMOTE_BUFFER_BYTES


@dataclass(frozen=True, eq=False)
class _ParquetRun(Run):
    label: str
    file: File
    columns: Sequence[Column]
    texts: list[str]
    groups: list[tuple[int, int, int]]

    def chunks(self, absent: set[str]) -> Iterator[Chunk]:
        with (
            self.file.place.explained(self.label),
            _opened(self.file, read_dictionary=self.texts) as reader,
        ):
            for group, start, stop in self.groups:
                yield from self._group(reader, group, start, stop)

    def _group(self, reader: Any, group: int, start: int, stop: int) -> Iterator[Chunk]:
        names, top = [column.name for column in self.columns], 0
        rows = max(1, min(stop, chunk_rows(len(names))))  # a sample decodes only what it takes
        for batch in reader.iter_batches(rows, [group], names, use_threads=False):
            if top + len(batch) > start:
                in_order = batch.schema.names == names
                arrays = batch.columns if in_order else [batch.column(name) for name in names]
                yield chunk_of(len(batch), arrays, self.columns).cut(start - top, stop - top)
            top += len(batch)
            if top >= stop:
                return
        raise OSError(f"row group {group} ended early")


class ParquetTable(Table):
    def __init__(self, label: str, file: File) -> None:
        with file.place.explained(label, opening=True), _opened(file) as reader:
            schema, metadata = reader.schema_arrow, reader.metadata
            heights = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
            pandas = schema.pandas_metadata or {}
        extras = [name for name in pandas.get("index_columns", []) if isinstance(name, str)]
        # Arrow itself restores only those categoricals whose levels are text.
        self._categoricals = {
            column.get("field_name")
            for column in pandas.get("columns", [])
            if column.get("pandas_type") == "categorical"
        }
        super().__init__(label, str(file.place), schema.names, extras)
        self._file, self._types = file, dict(zip(schema.names, schema.types, strict=True))
        self._edges = [0, *itertools.accumulate(heights)]
        self.rows, self.stamp = self._edges[-1], file.stamp

    def kind(self, name: str) -> str:
        kind = kind_of_type(self._types[name])
        if kind is None:
            raise self.refusal_of_type(name, self._types[name])
        return CATEGORY if name in self._categoricals else kind

    def is_plain_text(self, name: str) -> bool:
        return not (name in self._categoricals or pa.types.is_dictionary(self._types[name]))

    def choose(self, columns: Sequence[Column]) -> None:
        group = 8 * max((b - a for a, b in itertools.pairwise(self._edges)), default=0)
        self.chunk_rows = max(1, group // 8)
        # A dictionary, a page before and after decoding, and this chunk and the last.
        pages = 3 * min(_PAGE_BYTES, group) + min(_buffer_bytes(self._file), group)
        self.reader_bytes = len(columns) * (pages + 2 * min(group, 8 * chunk_rows(len(columns))))

    def run(self, columns: Sequence[Column], start: int, stop: int) -> Run:
        texts = [
            column.name for column in columns if kind_of_type(self._types[column.name]) == CATEGORY
        ]
        groups = list(overlaps(self._edges, start, stop))
        return _ParquetRun(self.label, self._file, columns, texts, groups)
