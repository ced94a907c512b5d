"""NumPy's .npy files, which each task reads for itself."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .files import File
from .matrix import PIECE_BYTES, Matrix, Window

_REMOTE_PIECE_BYTES = 16 * 2**20
_LEAST_COLUMN_ROWS = 2**13


@dataclass(frozen=True, eq=False)
class _Layout:
    label: str
    file: File
    offset: int
    rows: int
    columns: int
    dtype: np.dtype[Any]
    by_columns: bool

    @property
    def step(self) -> int:
        size = PIECE_BYTES if self.file.place.is_local else _REMOTE_PIECE_BYTES
        rows = size // (max(1, self.columns) * self.dtype.itemsize)
        return max(rows, _LEAST_COLUMN_ROWS if self.by_columns else 1)

    def fill(self, stream: IO[bytes], first_value: int, out: NDArray[Any]) -> None:
        stream.seek(self.offset + first_value * self.dtype.itemsize)
        if stream.readinto(out.view(np.uint8).data) != out.nbytes:  # type: ignore[attr-defined]
            raise OSError("the file ended early")


@dataclass(frozen=True, eq=False)
class _NpyWindow(Window):
    layout: _Layout
    start: int
    stop: int

    def pieces(self, absent: set[str]) -> Iterator[NDArray[Any]]:
        layout, step = self.layout, min(self.layout.step, self.stop - self.start)
        buffer = np.empty((step, layout.columns), layout.dtype, "F" if layout.by_columns else "C")
        with layout.file.place.explained(layout.label), layout.file.opened() as stream:
            for top in range(self.start, self.stop, step):
                piece = buffer[: min(step, self.stop - top)]
                if layout.by_columns:
                    for j in range(layout.columns):
                        layout.fill(stream, j * layout.rows + top, piece[:, j])
                else:
                    layout.fill(stream, top * layout.columns, piece)
                yield piece


class NpyMatrix(Matrix):
    def __init__(self, label: str, file: File) -> None:
        with file.place.explained(label, opening=True), file.opened() as stream:
            formats = np.lib.format
            is_old = formats.read_magic(stream) == (1, 0)
            read = formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0
            shape, by_columns, dtype = read(stream)
            offset = stream.tell()
        super().__init__(label, shape, dtype)
        if file.size < offset + self.rows * self.columns * dtype.itemsize:
            raise InputError(f"{file.place} is too short for its shape {shape}. Save it again.")
        self._layout = _Layout(label, file, offset, self.rows, self.columns, dtype, by_columns)
        self.name, self.stamp = str(file.place), file.stamp
        self.reader_bytes = 2 * self._layout.step * self.columns * dtype.itemsize

    def window(self, start: int, stop: int) -> Window:
        return _NpyWindow(self._layout, start, stop)
