"""The source for NumPy's .npy files, which each task reads for itself."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np

from ..errors import InputError
from ..io.files import File
from .base import ArraySource, Reader, ReadLog, Spans
from .chunks import PIECE_BYTES
from .columns import Column

_REMOTE_PIECE_BYTES = 16 * 2**20
"""Larger pieces take fewer requests, and more memory."""
_MIN_COLUMN_ROWS = 2**13
"""A file in column order takes a read for each column of a piece, so pieces must be tall."""


@dataclass(frozen=True, eq=False)
class _NpyFile:
    """A .npy file, with what its header says of the values in it."""

    label: str
    file: File
    offset: int
    rows: int
    columns: int
    dtype: np.dtype
    in_column_order: bool

    @property
    def step(self) -> int:
        """The number of rows to read at once."""
        size = PIECE_BYTES if self.file.place.is_local else _REMOTE_PIECE_BYTES
        rows = size // (max(1, self.columns) * self.dtype.itemsize)
        return max(rows, _MIN_COLUMN_ROWS if self.in_column_order else 1)

    def fill(self, stream: IO[bytes], first_value: int, out: np.ndarray) -> None:
        """Fill `out` with consecutive stored values, from the one numbered `first_value`."""
        stream.seek(self.offset + first_value * self.dtype.itemsize)
        if stream.readinto(out.view(np.uint8).data) != out.nbytes:  # type: ignore[attr-defined]
            raise OSError("the file ended early")


@dataclass(frozen=True, eq=False)
class _NpyReader(Reader):
    """A reader that fills one buffer again and again from a .npy file."""

    npy: _NpyFile
    spans: Spans

    def pieces(self, log: ReadLog) -> Iterator[np.ndarray]:
        npy, step = self.npy, min(self.npy.step, max(map(len, self.spans)))
        buffer = np.empty((step, npy.columns), npy.dtype, "F" if npy.in_column_order else "C")
        with npy.file.place.explained(npy.label), npy.file.opened() as stream:
            for span in self.spans:
                for top in span[::step]:
                    piece = buffer[: min(step, span.stop - top)]
                    if npy.in_column_order:
                        for j in range(npy.columns):
                            npy.fill(stream, j * npy.rows + top, piece[:, j])
                    else:
                        npy.fill(stream, top * npy.columns, piece)
                    yield piece


class NpySource(ArraySource):
    """A .npy file of one or two dimensions, in row or column order."""

    def __init__(self, label: str, file: File) -> None:
        with file.place.explained(label, opening=True), file.opened() as stream:
            formats = np.lib.format
            is_old = formats.read_magic(stream) == (1, 0)
            read = formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0
            shape, in_column_order, dtype = read(stream)
            offset = stream.tell()
        super().__init__(label, shape, dtype)
        if file.size < offset + self.rows * self.width * dtype.itemsize:
            raise InputError(f"{file.place} is too short for its shape {shape}. Save it again.")
        self._npy = _NpyFile(label, file, offset, self.rows, self.width, dtype, in_column_order)
        self.name, self.stamp = str(file.place), file.stamp
        self.is_fast_to_read = file.place.is_local
        self.reader_bytes = 2 * self._npy.step * self.width * dtype.itemsize

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        return _NpyReader(self._npy, spans)
