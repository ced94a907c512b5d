"""Tables of sums by level and by pair of levels, which grow as new levels appear."""

import copy

import numpy as np
import scipy.sparse

from ..arrays import Codes, Floats
from ..data.keys import IntegerIndex, paired, unpaired
from ..kernels.compiled import readonly
from ..kernels.groups import add_by_cell, add_by_group

_MAX_DENSE_CELLS, _MAX_NARROW_LEVELS = 2**22, 32
"""A dense table of pairs is faster than hashing, but wastes memory if both sides are long."""


def with_room(table: np.ndarray, *sizes: int) -> np.ndarray:
    """Return the table, or a copy padded with zeros whose first axes are at least this long."""
    if all(size <= own for size, own in zip(sizes, table.shape, strict=False)):
        return table
    pairs = zip(sizes, table.shape, strict=False)
    shape = [own if size <= own else max(size, own + own // 2) for size, own in pairs]
    larger = np.zeros((*shape, *table.shape[len(sizes) :]), table.dtype)
    larger[tuple(map(slice, table.shape))] = table
    return larger


def added_by_level(
    sums: Floats, levels: int, codes: Codes, values: Floats, factors: Floats
) -> Floats:
    """Add each row of values, times its factor, to its level's row of `sums`, and return that.

    The last column of `sums` counts the rows. A larger copy is made if it has too few levels.
    """
    sums = with_room(sums, levels)
    rows = readonly(values, np.float64), readonly(factors, np.float64), readonly(codes, np.int32)
    add_by_group(*rows, sums)
    return sums


class PairTable:
    """The number of rows in each pair of two effects' levels, and their weight if there is one.

    It is a dense table while that is small or narrow, and then holds only the pairs that occur.
    """

    def __init__(self, weighted: bool) -> None:
        self._cells = np.zeros((0, 0, 1 + weighted))
        self._index: IntegerIndex | None = None

    @property
    def nbytes(self) -> int:
        return self._cells.nbytes + (self._index.nbytes if self._index else 0)

    def add(self, first: Codes, second: Codes, values: Floats, shape: tuple[int, int]) -> None:
        """Add each row's values to its pair of levels. `shape` counts both effects' levels."""
        is_large = shape[0] * shape[1] > _MAX_DENSE_CELLS and min(shape) > _MAX_NARROW_LEVELS
        if is_large and self._index is None:
            earlier, self._index = self._entries(), IntegerIndex()
            self._cells = np.zeros((0, 1, values.shape[1]))
            self.add(*earlier, shape)
        if self._index is not None:
            first, second = (
                self._index.codes(paired(first, second), grow=True),
                np.zeros_like(second),
            )
            shape = len(self._index), 1
        self._cells = with_room(self._cells, *shape)
        codes = readonly(first, np.int32), readonly(second, np.int32)
        add_by_cell(readonly(values, np.float64), *codes, self._cells)

    def joined(
        self, later: "PairTable", rows: Codes, columns: Codes, shape: tuple[int, int]
    ) -> "PairTable":
        """Return the sum of both tables. `rows` and `columns` recode the levels of `later`."""
        both, (first, second, values) = copy.deepcopy(self), later._entries()
        both.add(rows[first], columns[second], values, shape)
        return both

    def matrices(self, shape: tuple[int, int]) -> list[scipy.sparse.csr_array]:
        """Return a sparse matrix of the counts, and then one of any weights."""
        first, second, values = self._entries()
        return [scipy.sparse.csr_array((each, (first, second)), shape) for each in values.T]

    def _entries(self) -> tuple[Codes, Codes, Floats]:
        cells = self._cells.reshape(-1, self._cells.shape[2])
        if self._index is not None:
            return *unpaired(self._index.keys), cells[: len(self._index)]
        used = np.flatnonzero(cells[:, 0] != 0)
        first, second = np.empty((2, len(used)), np.int32)
        np.divmod(used, max(1, self._cells.shape[1]), first, second, casting="unsafe")
        return first, second, cells.take(used, axis=0)
