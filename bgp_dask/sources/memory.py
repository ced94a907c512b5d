"""NumPy arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
from numpy.typing import NDArray

from .lazy import DaskMatrix
from .matrix import PIECE_BYTES, Matrix, Window, as_rows

_SHIPPED_CHUNK_BYTES = 16 * 2**20


@dataclass(frozen=True, eq=False)
class _ArrayWindow(Window):
    values: NDArray[Any]

    def pieces(self, absent: set[str]) -> Iterator[NDArray[Any]]:
        step = max(1, PIECE_BYTES // (8 * self.values[:1].size))
        for start in range(0, len(self.values), step):
            yield as_rows(self.values[start : start + step])


class MemoryMatrix(Matrix):
    def __init__(self, label: str, values: NDArray[Any]) -> None:
        super().__init__(label, values.shape, values.dtype)
        self.values = values

    def window(self, start: int, stop: int) -> Window:
        return _ArrayWindow(self.values[start:stop])

    def shipped(self) -> Matrix:
        rows = max(1, _SHIPPED_CHUNK_BYTES // (8 * self.columns))
        array = da.from_array(self.values, chunks=(rows, -1)[: self.values.ndim], name=False)
        return DaskMatrix(self.label, array, self.stored_names)
