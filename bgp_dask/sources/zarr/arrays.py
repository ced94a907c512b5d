"""The source for zarr arrays, which each task reads for itself."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import zarr

from ...errors import InputError
from ..base import ArraySource, Reader, ReadLog, Spans
from ..chunks import PIECE_BYTES, as_rows
from ..columns import Column
from .cf import Decoding, decoding_of
from .chunk_files import ChunkFiles
from .nodes import ZarrNode

_MIN_READ_BYTES = 8 * 2**20
"""The least to ask zarr for at once. More repays its overhead, and needs more memory."""


def chunk_shape(array: zarr.Array) -> tuple[int, ...]:
    """Return the shape of what is decoded at once, which in a sharded array is the inner chunk."""
    try:
        return tuple(max(1, length) for length in array.chunks)
    except NotImplementedError:  # a grid of uneven chunks, which older zarr releases lack
        grid = array.read_chunk_sizes  # type: ignore[attr-defined, unused-ignore]
        return tuple(max(sizes) for sizes in grid)


def read_rows(
    array: zarr.Array, folder: str | None, step: int, spans: Spans
) -> Iterator[np.ndarray]:
    """Yield the rows as 2-D pieces, cut at multiples of `step` to decode each chunk only once."""
    files = ChunkFiles.of(array, folder)
    stride = files.chunk_rows if files else step
    for span in spans:
        for top in range(span.start - span.start % stride, span.stop, stride):
            first, last = max(top, span.start), min(top + stride, span.stop)
            if files and files.has_chunk_at(first):
                yield from files.read(first, last)
                continue
            for row in range(first, last, step):
                yield as_rows(array[row : min(last, row + step)])


@dataclass(frozen=True, eq=False)
class _ZarrReader(Reader):
    """A reader that opens a zarr array afresh and decodes its rows."""

    node: ZarrNode
    shape: tuple[int, ...]
    decoding: Decoding
    step: int
    spans: Spans

    def pieces(self, log: ReadLog) -> Iterator[np.ndarray]:
        with self.node.opened(log.absent) as opened:
            array = opened.array(shape=self.shape)
            pieces = read_rows(array, opened.folder, self.step, self.spans)
            if self.decoding.changes_nothing:
                yield from pieces
                return
            small = _rows_in(PIECE_BYTES, array)
            for piece in pieces:
                for top in range(0, len(piece), small):
                    yield self.decoding.apply(piece[top : top + small])


class ZarrArraySource(ArraySource):
    """A zarr array of one or two dimensions, decoded by its CF attributes."""

    def __init__(self, node: ZarrNode, array: zarr.Array, folder: str | None) -> None:
        super().__init__(node.label, array.shape, array.dtype, _stored_names(node.label, array))
        self._node, self._shape = node.with_format(array.metadata.zarr_format), array.shape
        self._decoding = decoding_of(node.label, array)
        self.name = "" if node.in_driver_memory else str(node)
        self.stamp = node.stamp
        self.in_driver_memory = node.in_driver_memory
        self.stored_chunk_rows = chunk_shape(array)[0]
        self.fill_value = float(array.fill_value or 0)
        files = ChunkFiles.of(array, folder)
        if files:
            self._step, self.reader_bytes = _rows_in(PIECE_BYTES, array), files.reader_bytes
        else:
            self._step, self.reader_bytes = _read_size(array, self.width)
        self.is_fast_to_read = bool(files and not files.compressor)
        if not self.is_fast_to_read:
            self.chunk_rows = chunk_shape(array)[0]

    def stored_type(self, name: str) -> object:
        return self.dtype if self._decoding.changes_nothing else np.dtype(np.float64)

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        return _ZarrReader(self._node, self._shape, self._decoding, self._step, spans)


def _stored_names(label: str, array: zarr.Array) -> tuple[str, ...] | None:
    names, columns = array.attrs.get("column_names"), math.prod(array.shape[1:])
    if names is None:
        return None
    if not isinstance(names, list | tuple) or len(set(map(str, names))) != len(names):
        raise InputError(f"The column_names attribute of {label} must be a list without repeats.")
    if len(names) != columns:
        raise InputError(
            f"{label} has {columns} columns but {len(names)} column_names. Correct the attribute."
        )
    return tuple(map(str, names))


def _rows_in(size: int, array: zarr.Array) -> int:
    return max(1, size // max(1, math.prod(array.shape[1:]) * array.dtype.itemsize))


def _read_size(array: zarr.Array, columns: int) -> tuple[int, int]:
    """Return the rows to ask zarr for at once, in whole chunks, and the memory that this needs."""
    chunk = chunk_shape(array)
    height, across = chunk[0], math.ceil(columns / math.prod(chunk[1:]))
    rows = height * max(1, _rows_in(_MIN_READ_BYTES, array) // height)
    bands = math.ceil(min(rows, array.shape[0]) / height)
    in_flight = min(zarr.config.get("async.concurrency") or 10, across * bands)
    # The rows asked for, the previous ones, and each chunk in flight both encoded and decoded.
    held = min(2 * rows, array.shape[0]) * columns + 2 * in_flight * math.prod(chunk)
    return rows, held * array.dtype.itemsize
