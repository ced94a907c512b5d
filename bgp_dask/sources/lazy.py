"""Dask arrays, whose chunks a task is handed by the scheduler."""

import bisect
import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef
from numpy.typing import NDArray

from ..errors import InputError
from .matrix import PIECE_BYTES, Matrix, Window, as_rows, require_real

Compute = Callable[[dict[Any, Task], Sequence[da.Array]], list[Any]]
"""Runs tasks that depend on some Dask arrays, and returns all their results."""


@dataclass(frozen=True, eq=False)
class _ChunkWindow(Window):
    label: str
    bands: list[list[Any]]
    heights: tuple[int, ...]
    widths: tuple[int, ...]
    start: int
    stop: int

    def pieces(self, absent: set[str]) -> Iterator[NDArray[Any]]:
        step = max(1, PIECE_BYTES // (8 * sum(self.widths)))
        top = 0
        for band, height in zip(self.bands, self.heights, strict=True):
            for chunk, width in zip(band, self.widths, strict=True):
                self._check(chunk, height, width)
            stop = min(height, self.stop - top)
            for start in range(max(0, self.start - top), stop, step):
                parts = [as_rows(chunk[start : min(stop, start + step)]) for chunk in band]
                yield parts[0] if len(parts) == 1 else np.hstack(parts)
            top += height

    def _check(self, chunk: Any, height: int, width: int) -> None:
        """Dask takes an array's declared chunks and dtype on trust."""
        if not isinstance(chunk, np.ndarray):
            raise InputError(
                f"{self.label} has chunks of type {type(chunk).__name__}. "
                "Convert them to NumPy arrays with map_blocks."
            )
        require_real(self.label, chunk.dtype)
        if chunk.shape not in ((height, width), (height,) if width == 1 else None):
            raise InputError(
                f"{self.label} declares a chunk of shape {(height, width)} but computes one of "
                f"shape {chunk.shape}. Correct the chunks= of the step that made it."
            )


class DaskMatrix(Matrix):
    """A Dask array whose chunk sizes are known."""

    def __init__(self, label: str, array: da.Array, names: tuple[str, ...] | None = None) -> None:
        super().__init__(label, array.shape, array.dtype)
        self.array, self.arrays, self.stored_names = array, [array], names
        self._edges = [0, *itertools.accumulate(array.chunks[0])]
        self._widths = (1,) if self.is_vector else array.chunks[1]
        self.fed_row_bytes = self.columns * array.dtype.itemsize
        # A window's first and last chunks may lie mostly outside it.
        self.reader_bytes = min(2 * max(array.chunks[0]), self.rows) * self.fed_row_bytes

    def window(self, start: int, stop: int) -> Task:
        edges, name = self._edges, self.array.name
        first = bisect.bisect_right(edges, start) - 1
        used = [i for i in range(first, bisect.bisect_left(edges, stop)) if edges[i + 1] > edges[i]]
        across = [()] if self.is_vector else [(j,) for j in range(len(self._widths))]
        bands = List(*(List(*(TaskRef((name, i, *j)) for j in across)) for i in used))
        heights = tuple(edges[i + 1] - edges[i] for i in used)
        top = edges[first]
        return Task(
            None, _ChunkWindow, self.label, bands, heights, self._widths, start - top, stop - top
        )


def with_known_chunks(array: da.Array, compute: Compute) -> da.Array:
    """Like `compute_chunk_sizes`, but on the caller's scheduler and without changing `array`."""
    if not any(math.isnan(length) for length in array.shape):
        return array
    name = f"bgp-measure-{uuid.uuid4().hex}"
    chunks = list(array.chunks)
    for axis, sizes in enumerate(array.chunks):
        if math.isnan(sum(sizes)):
            tasks = {}
            for i in range(len(sizes)):
                index = [i if other == axis else 0 for other in range(array.ndim)]
                key = (name, axis, i)
                tasks[key] = Task(key, np.shape, TaskRef((array.name, *index)))
            chunks[axis] = tuple(shape[axis] for shape in compute(tasks, [array]))
    return da.Array(array.dask, array.name, tuple(chunks), meta=array._meta)
