"""The source for Dask arrays, whose chunks the scheduler hands to each task."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key

from ..errors import InputError
from .base import ArraySource, Reader, ReadLog, Spans, overlaps, require_real
from .chunks import PIECE_BYTES, as_rows
from .columns import Column
from .shuffles import stably_shuffled

Compute = Callable[[dict[Key, Task], Sequence[da.Array]], list[Any]]
"""A function that runs tasks which depend on some Dask arrays, and returns their results."""


@dataclass(frozen=True, eq=False)
class _BandReader(Reader):
    """A reader of bands of a Dask array. A band is the chunks that share the same rows."""

    label: str
    bands: list[list[np.ndarray]]
    cuts: tuple[tuple[int, int, int], ...]
    """For each band, its height and the start and stop of the rows wanted from it."""
    widths: tuple[int, ...]

    def pieces(self, log: ReadLog) -> Iterator[np.ndarray]:
        step = max(1, PIECE_BYTES // (8 * sum(self.widths)))
        for band, (height, start, stop) in zip(self.bands, self.cuts, strict=True):
            for chunk, width in zip(band, self.widths, strict=True):
                self._check(chunk, height, width)
            for top in range(start, stop, step):
                parts = [as_rows(chunk[top : min(stop, top + step)]) for chunk in band]
                yield parts[0] if len(parts) == 1 else np.hstack(parts)

    def _check(self, chunk: object, height: int, width: int) -> None:
        """Refuse a chunk that is not as declared, since Dask takes shapes and dtypes on trust."""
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


class DaskArraySource(ArraySource):
    """A Dask array of one or two dimensions."""

    def __init__(self, label: str, array: da.Array, compute: Compute | None) -> None:
        """`compute` measures chunks of unknown size. Without it, they cannot be read."""
        require_real(label, array.dtype)
        self.reads = int(any(map(math.isnan, array.shape[:1])))
        array, self.is_shuffled = stably_shuffled(array)
        array = _with_known_chunks(array, compute) if compute else array
        super().__init__(label, array.shape, array.dtype)
        self.arrays = [array]
        self.edges = [0, *itertools.accumulate(array.chunks[0])]
        self._widths = (1,) if self.is_vector else array.chunks[1]
        self.dask_input_row_bytes = self.width * array.dtype.itemsize
        # A reader's first and last chunks may lie mostly outside its rows.
        self.reader_bytes = min(2 * max(array.chunks[0]), self.rows) * self.dask_input_row_bytes

    def reader(self, columns: Sequence[Column], spans: Spans) -> Task:
        edges, name = self.edges, self.arrays[0].name
        used = list(overlaps(edges, spans))
        across = [()] if self.is_vector else [(j,) for j in range(len(self._widths))]
        bands = List(*(List(*(TaskRef((name, i, *j)) for j in across)) for i, _, _ in used))
        cuts = tuple((edges[i + 1] - edges[i], first, last) for i, first, last in used)
        return Task(None, _BandReader, self.label, bands, cuts, self._widths)


def optimise_together(sources: Sequence[DaskArraySource]) -> None:
    """Optimise the sources' graphs as one, so that the steps they share are computed once."""
    arrays = dask.optimize(*(source.arrays[0] for source in sources))
    for source, array in zip(sources, arrays, strict=True):
        source.arrays = [array]


def _with_known_chunks(array: da.Array, compute: Compute) -> da.Array:
    """Return a copy of the array whose chunk sizes are known, measured by `compute`."""
    if not any(math.isnan(length) for length in array.shape):
        return array
    name = f"bgp-measure-{uuid.uuid4().hex}"
    chunks = list(array.chunks)
    for axis, sizes in enumerate(array.chunks):
        if math.isnan(sum(sizes)):
            tasks: dict[Key, Task] = {}
            for i in range(len(sizes)):
                index = [i if other == axis else 0 for other in range(array.ndim)]
                key = (name, axis, i)
                tasks[key] = Task(key, np.shape, TaskRef((array.name, *index)))
            chunks[axis] = tuple(shape[axis] for shape in compute(tasks, [array]))
    return da.Array(array.dask, array.name, tuple(chunks), meta=array._meta)
