"""Several arrays as consecutive rows."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import List, Task

from ..errors import InputError
from .matrix import Matrix, Part, Window, overlaps


@dataclass(frozen=True, eq=False)
class _StackedWindow(Window):
    windows: list[Window]

    def pieces(self, absent: set[str]) -> Iterator[Any]:
        for window in self.windows:
            yield from window.pieces(absent)


class StackedMatrix(Matrix):
    def __init__(self, matrices: Sequence[Matrix]) -> None:
        first = matrices[0]
        for other in matrices[1:]:
            if (other.columns, other.stored_names) != (first.columns, first.stored_names):
                differing = "names or order" if other.columns == first.columns else "number"
                raise InputError(
                    f"The columns of {other.name} differ in {differing} from those of "
                    f"{first.name}, so they cannot be consecutive rows of {first.label}."
                )
        self._matrices = matrices
        self._edges = [0, *itertools.accumulate(matrix.rows for matrix in matrices)]
        shape = (self._edges[-1], first.columns)[: 1 if first.is_vector else 2]
        super().__init__(first.label, shape, np.dtype(np.float64))
        self.stored_names = first.stored_names
        self.arrays = [array for matrix in matrices for array in matrix.arrays]
        self.reader_bytes = max(matrix.reader_bytes for matrix in matrices)
        self.fed_row_bytes = max(matrix.fed_row_bytes for matrix in matrices)
        self.chunk_rows = max(matrix.chunk_rows for matrix in matrices)

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(part for matrix in self._matrices for part in matrix.parts)

    def window(self, start: int, stop: int) -> Task:
        used = overlaps(self._edges, start, stop)
        windows = (self._matrices[i].window(first, last) for i, first, last in used)
        return Task(None, _StackedWindow, List(*windows))

    def shipped(self) -> Matrix:
        return StackedMatrix(
            [matrix.shipped() if matrix.rows else matrix for matrix in self._matrices]
        )
