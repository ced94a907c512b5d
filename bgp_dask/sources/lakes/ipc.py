"""The source for Arrow IPC (Feather) files, which each task reads for itself."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from ...io.files import File
from ..arrow import Periods, chunks_of
from ..base import Reader, ReadLog, Spans, overlaps
from ..chunks import Chunk
from ..columns import Column
from ..schemas import ArrowSchemaSource

_FILE_MARK = b"ARROW1"
_Batches = Callable[[int], pa.RecordBatch]


@contextlib.contextmanager
def _opened(file: File, fields: Sequence[int] = ()) -> Iterator[tuple[pa.Schema, _Batches]]:
    """Yield the schema, and a function that returns a batch by its number or raises IndexError."""
    options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=sorted({*fields}) or None)
    with file.opened(2**20) as stream, contextlib.ExitStack() as stack:
        has_footer = stream.read(len(_FILE_MARK)) == _FILE_MARK
        stream.seek(0)
        if file.place.is_local:  # a memory map skips a stream's batches without reading them
            stream = stack.enter_context(
                (pa.OSFile if has_footer else pa.memory_map)(file.place.url)
            )
        if has_footer:
            reader = pa.ipc.open_file(stream, options=options)
            yield reader.schema, lambda i: reader.get_batch(range(reader.num_record_batches)[i])
        else:

            def from_start() -> pa.RecordBatchReader:
                stream.seek(0)
                return pa.ipc.open_stream(stream, options=options)

            batches = _SequentialBatches(from_start)
            yield batches.schema, batches.at


class _SequentialBatches:
    """Access to batches by number in the stream format, which must be read from its start."""

    def __init__(self, start: Callable[[], pa.RecordBatchReader]) -> None:
        self._start, self._reader, self._next = start, start(), 0
        self.schema = self._reader.schema

    def at(self, number: int) -> pa.RecordBatch:
        """Return one batch, starting the stream again if it has been passed."""
        if number < self._next:
            self._reader, self._next = self._start(), 0
        batch = next(itertools.islice(self._reader, number - self._next, None), None)
        if batch is None:
            raise IndexError(number)
        self._next = number + 1
        return batch


@dataclass(frozen=True, eq=False)
class _IpcReader(Reader):
    """A reader of batches, each given as (its number, start, stop)."""

    label: str
    file: File
    columns: Sequence[Column]
    fields: list[int]
    batches: list[tuple[int, int, int]]
    periods: Periods

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        names = [column.name for column in self.columns]
        with self.file.place.explained(self.label), _opened(self.file, self.fields) as (_, at):
            for number, cuts in itertools.groupby(self.batches, lambda each: each[0]):
                batch = at(number).select(names)
                for _, start, stop in cuts:
                    rows = batch.slice(start, stop - start)
                    yield from chunks_of(rows, self.columns, self.periods)


class IpcSource(ArrowSchemaSource):
    """One file in Arrow's IPC file or stream format, whose batches are its stored chunks."""

    def __init__(self, label: str, file: File) -> None:
        heights = []
        with file.place.explained(label, opening=True):
            with _opened(file) as (schema, _):
                super().__init__(label, str(file.place), schema)
            # Arrow gives a batch's length only with its values, so read the narrowest column.
            narrowest = sorted(range(len(schema)), key=lambda j: _bits(schema.types[j]))[:1]
            with _opened(file, narrowest) as (_, at), contextlib.suppress(IndexError):
                for number in itertools.count():
                    heights.append(len(at(number)))
        self._file, self.edges = file, [0, *itertools.accumulate(heights)]
        self.rows, self.stamp, self.chunk_rows = self.edges[-1], file.stamp, max([1, *heights])

    def choose(self, columns: Sequence[Column]) -> None:
        # A batch is held whole: as stored, as decoded, and beside the one before.
        bits = (_bits(self.types[column.name]) for column in columns)
        share = sum(bits) / max(1, sum(map(_bits, self.types.values())))
        stored = self._file.size * share * self.chunk_rows / max(1, self.rows or 0)
        self.reader_bytes = int(3 * max(stored, 8 * len(columns) * self.chunk_rows))

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        places = {name: j for j, name in enumerate(self.names)}
        fields, batches = [places[c.name] for c in columns], list(overlaps(self.edges, spans))
        return _IpcReader(self.label, self._file, columns, fields, batches, self.periods)


def _bits(arrow_type: pa.DataType) -> int:
    """Return the size of one value in bits, or a guess if it varies."""
    if pa.types.is_nested(arrow_type):
        return 64 * getattr(arrow_type, "list_size", 128)
    try:
        return int(arrow_type.bit_width)
    except ValueError:
        return 256
