"""Columns of numbers that stay where their reader left them, until a kernel needs them."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from ..arrays import Floats, Indices
from ..kernels.prediction import add_term
from ..kernels.table_columns import Addresses, place_numbers
from ..sources.chunks import PIECE_BYTES

T = TypeVar("T")


class computed_once(Generic[T]):
    """A `cached_property` without the lock, for which all threads wait before Python 3.12."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: object, _: type) -> T:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


def pieces(rows: int, width: int) -> Iterator[slice]:
    """Cut rows into pieces that stay in the cache when they are copied into a matrix."""
    step = max(1, PIECE_BYTES // (8 * max(1, width)))
    return (slice(top, min(rows, top + step)) for top in range(0, rows, step))


class Numbers:
    """A matrix of float64 whose columns lie in several arrays, each a vector or a matrix.

    Slicing its rows takes the same time however many arrays it has.
    """

    def __init__(self, arrays: Sequence[Floats], rows: int) -> None:
        # An interaction with a category that has only its baseline has no columns.
        self._arrays = [array for array in arrays if array.ndim == 1 or array.shape[1]]
        self._top, self.rows, self.width = 0, rows, 0
        self._blocks: list[tuple[int, Floats]] = []
        """The matrices whose columns are not contiguous, each with its first column."""
        for array in self._arrays:
            if array.ndim == 2 and array.strides[0] != 8:
                self._blocks.append((self.width, array))
            self.width += array.shape[1] if array.ndim == 2 else 1

    @property
    def by_columns(self) -> bool:
        """Whether every column is contiguous, as those of a table are."""
        return not self._blocks

    @computed_once
    def _strides(self) -> tuple[Addresses, Addresses]:
        addresses, steps = list[int](), list[int]()
        for array in self._arrays:
            first = array.__array_interface__["data"][0]
            if array.ndim == 2:
                width, (row_step, column_step) = array.shape[1], array.strides
                column_step = column_step or 8  # NumPy gives an empty array strides of 0
                addresses += range(first, first + width * column_step, column_step)
                steps += [row_step // 8] * width
            elif array.flags.c_contiguous:
                addresses.append(first)
                steps.append(1)
            else:
                raise TypeError("the kernels read only contiguous vectors")
        return np.array(addresses, np.int64), np.array(steps, np.int64)

    def addresses(self) -> tuple[Addresses, Addresses]:
        """Return each column's address in memory, and how many doubles apart its values are."""
        addresses, steps = self._strides
        return addresses + 8 * self._top * steps if self._top else addresses, steps

    def __getitem__(self, rows: slice) -> "Numbers":
        if rows.stop - rows.start == self.rows:
            return self
        if len(self._arrays) > 1:
            self.addresses()  # once for all the slices
        part = copy.copy(self)
        part._top, part.rows = self._top + rows.start, rows.stop - rows.start
        return part

    def matrix(self) -> Floats:
        """Return it as one row-major array. That is a view if it already lies so."""
        if len(self._arrays) == 1 and (only := self._arrays[0]).flags.c_contiguous:
            return only[self._top : self._top + self.rows].reshape(self.rows, self.width)
        out = np.empty((self.rows, self.width))
        self.write(out, np.arange(self.width))
        return out

    def less(self, shift: Floats) -> Floats:
        """Return matrix − shift as a new array, laid out as its columns are."""
        out, left = np.empty((self.rows, self.width), order="F" if self.by_columns else "C"), 0
        for array in self._arrays:
            values = array[self._top : self._top + self.rows].reshape(self.rows, -1)
            own, left = slice(left, left + values.shape[1]), left + values.shape[1]
            np.subtract(values, shift[own], out=out[:, own])
        return out

    def write(self, out: Floats, places: Indices) -> None:
        """Copy each column to its place among the columns of a row-major array."""
        singles = np.ones(self.width, bool)
        for left, block in self._blocks:
            singles[left : left + block.shape[1]] = False
            values = block[self._top : self._top + self.rows]
            out[:, places[left] : places[left] + block.shape[1]] = values
        if singles.any():
            place_numbers(self.addresses()[0][singles], places[singles].astype(np.int64), out)

    def dot(self, shift: Floats, slopes: Floats) -> Floats:
        """Return (matrix − shift) @ slopes.

        The shift comes off first: a column near 1e14 times its slope would swamp the other digits.
        """
        total = np.zeros((self.rows, slopes.shape[1]))
        if slopes.shape[1] == 1 and all(array.ndim == 1 for array in self._arrays):
            for j, array in enumerate(self._arrays):
                values = array[self._top : self._top + self.rows]
                add_term(total[:, 0], values, shift[j], slopes[j, 0])
        else:
            for some in pieces(self.rows, self.width):
                total[some] = (self[some].matrix() - shift) @ slopes
        return total
