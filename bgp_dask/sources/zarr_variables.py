"""Inside a task: a zarr group's variables, decoded and flattened to rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from .cf import Decoding
from .grids import Sizes
from .table import Run
from .threads import in_threads
from .values import (
    MISSING,
    Chunk,
    Labels,
    Values,
    in_step,
    stored_values,
    times_of,
)
from .zarr_arrays import chunk_shape, read_rows
from .zarr_nodes import Node, OpenNode

_LEAST_READ_VALUES = 2**16


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    sizes: Sizes
    decoding: Decoding
    levels: tuple[str, ...] | None
    """If its numbers are positions in this list."""
    is_boolean: bool

    def decoded(self, stored: NDArray[Any], as_labels: bool) -> Values:
        if self.levels is not None:
            if stored.size and not MISSING <= stored.min() <= stored.max() < len(self.levels):
                raise ValueError(f"{self.name} has a code that is not among its levels")
            return Labels(stored.astype(np.int32), self.levels)
        values: Any = self.decoding.apply(stored)
        if as_labels and self.decoding.epoch is not None:
            values = times_of(values)
        if as_labels and self.is_boolean:
            return Labels(
                np.where(values == values, values, MISSING).astype(int), ("False", "True")
            )
        return stored_values(values, as_labels)


@dataclass(frozen=True, eq=False)
class GroupRun(Run):
    node: Node
    variables: list[tuple[Variable, bool]]
    grid: Sizes
    start: int
    stop: int

    def chunks(self, absent: set[str]) -> Iterator[Chunk]:
        with self.node.opened(absent) as opened:
            streams = [self._stream(opened, *variable) for variable in self.variables]
            each = in_threads if self.node.is_remote else map
            yield from in_step(streams, self.stop - self.start, each)

    def _stream(self, opened: OpenNode, variable: Variable, as_labels: bool) -> Iterator[Values]:
        array = opened.array(variable.name, tuple(variable.sizes.values()))
        step = band_length(array, variable.sizes, self.grid)
        if len(self.grid) == array.ndim == 1:
            folder = opened.folder and f"{opened.folder}/{variable.name}"
            for piece in read_rows(array, folder, step, self.start, self.stop):
                yield variable.decoded(piece[:, 0], as_labels)
            return
        (lead, length), *rest = self.grid.items()
        points = math.prod(size for _, size in rest)
        step = step if lead in variable.sizes else length
        first, last = self.start // points, -(-self.stop // points)
        for edge in range(first - first % step, last, step):
            top, bottom = max(first, edge), min(last, edge + step)
            index = tuple(slice(top, bottom) if d == lead else slice(None) for d in variable.sizes)
            band = np.asarray(array[index])
            values = variable.decoded(band.ravel(), as_labels)
            rows = range(
                max(0, self.start - top * points), min(self.stop, bottom * points) - top * points
            )
            grid = self.grid | {lead: bottom - top}
            yield from _spread(
                values, dict(zip(variable.sizes, band.shape, strict=True)), grid, rows
            )


def _spread(values: Values, sizes: Sizes, grid: Sizes, rows: range) -> Iterator[Values]:
    """Some rows of a flattened variable, once it is turned and repeated to cover the grid."""
    if list(sizes.items()) == list(grid.items()):
        yield values[rows.start : rows.stop]
        return
    flat: NDArray[Any] = values.codes if isinstance(values, Labels) else values
    turned = flat.reshape([*sizes.values()]).transpose(
        [[*sizes].index(d) for d in grid if d in sizes]
    )
    points = np.broadcast_to(turned.reshape([sizes.get(d, 1) for d in grid]), [*grid.values()]).flat
    for top in rows[::_LEAST_READ_VALUES]:
        piece = points[top : min(rows.stop, top + _LEAST_READ_VALUES)]
        yield Labels(piece, values.texts) if isinstance(values, Labels) else piece


def band_length(array: zarr.Array, sizes: Sizes, grid: Sizes) -> int:
    """How far to read along the grid's first dimension at once: whole chunks."""
    lead = next(iter(grid))
    if lead not in sizes:
        return 1
    height = chunk_shape(array)[[*sizes].index(lead)]
    across = max(1, math.prod(size for name, size in sizes.items() if name != lead))
    return height * max(1, _LEAST_READ_VALUES // (height * across))
