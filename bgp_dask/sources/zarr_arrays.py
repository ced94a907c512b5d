"""zarr arrays, which each task reads for itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from ..errors import InputError
from .cf import Decoding, decoding_of
from .matrix import PIECE_BYTES, Matrix, Window, as_rows
from .memory import MemoryMatrix
from .zarr_files import ChunkFiles
from .zarr_nodes import Node

_LEAST_READ_BYTES = 8 * 2**20


def chunk_shape(array: zarr.Array) -> tuple[int, ...]:
    """Of what is decoded at once: in a sharded array, the inner chunks."""
    try:
        return tuple(max(1, length) for length in array.chunks)
    except NotImplementedError:  # a grid of uneven chunks, which older zarr releases lack
        grid = array.read_chunk_sizes  # type: ignore[attr-defined, unused-ignore]
        return tuple(max(sizes) for sizes in grid)


def read_rows(
    array: zarr.Array, folder: str | None, step: int, start: int, stop: int
) -> Iterator[NDArray[Any]]:
    """Yield 2-D pieces, cut at multiples of `step` so that no chunk is decoded twice."""
    files = ChunkFiles.of(array, folder)
    stride = files.chunk_rows if files else step
    for top in range(start - start % stride, stop, stride):
        first, last = max(top, start), min(top + stride, stop)
        if files and files.has_chunk_at(first):
            yield from files.read(first, last)
            continue
        for row in range(first, last, step):
            yield as_rows(array[row : min(last, row + step)])


@dataclass(frozen=True, eq=False)
class _ZarrWindow(Window):
    node: Node
    shape: tuple[int, ...]
    decoding: Decoding
    step: int
    start: int
    stop: int

    def pieces(self, absent: set[str]) -> Iterator[NDArray[Any]]:
        with self.node.opened(absent) as opened:
            array = opened.array(shape=self.shape)
            small = _rows_in(PIECE_BYTES, array)
            for piece in read_rows(array, opened.folder, self.step, self.start, self.stop):
                if self.decoding.changes_nothing:
                    yield piece
                    continue
                for top in range(0, len(piece), small):
                    yield self.decoding.apply(piece[top : top + small])


class ZarrMatrix(Matrix):
    def __init__(self, node: Node, array: zarr.Array, folder: str | None) -> None:
        super().__init__(node.label, array.shape, array.dtype)
        self._node, self._shape = node.with_format(array.metadata.zarr_format), array.shape
        self._decoding = decoding_of(node.label, array)
        self.name, self.stamp = "" if node.in_driver_memory else str(node), node.stamp
        self.stored_names = _stored_names(node.label, array, self.columns)
        self.stored_chunk_rows, self.fill_value = (
            chunk_shape(array)[0],
            float(array.fill_value or 0),
        )
        files = ChunkFiles.of(array, folder)
        if files:
            self._step, self.reader_bytes = _rows_in(PIECE_BYTES, array), files.reader_bytes
        else:
            self._step, self.reader_bytes = _read_size(array, self.columns)
        if not files or files.compressor:
            self.chunk_rows = chunk_shape(array)[0]

    def window(self, start: int, stop: int) -> Window:
        return _ZarrWindow(self._node, self._shape, self._decoding, self._step, start, stop)

    def shipped(self) -> Matrix:
        if not self._node.in_driver_memory:
            return self
        rows = np.concatenate([*self.window(0, self.rows).pieces(set())])
        gathered = MemoryMatrix(self.label, rows[:, 0] if self.is_vector else rows)
        gathered.stored_names = self.stored_names
        return gathered.shipped()


def _stored_names(label: str, array: zarr.Array, columns: int) -> tuple[str, ...] | None:
    names = array.attrs.get("column_names")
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
    """The rows to ask zarr for at once, in whole chunks, and the memory needed."""
    chunk = chunk_shape(array)
    height, across = chunk[0], math.ceil(columns / math.prod(chunk[1:]))
    rows = height * max(1, _rows_in(_LEAST_READ_BYTES, array) // height)
    bands = math.ceil(min(rows, array.shape[0]) / height)
    in_flight = min(zarr.config.get("async.concurrency") or 10, across * bands)
    # The rows asked for, the previous ones, and each chunk in flight both encoded and decoded.
    held = min(2 * rows, array.shape[0]) * columns + 2 * in_flight * math.prod(chunk)
    return rows, held * array.dtype.itemsize
