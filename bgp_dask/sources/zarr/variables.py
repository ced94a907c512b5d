"""Reading a zarr group's variables inside a task, decoded and flattened to rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from ...io.threads import in_threads
from ..base import Reader, ReadLog, Spans
from ..chunks import MISSING, Chunk, Labels, Values, stored_values, times_of, zip_columns
from ..columns import BOOLEAN
from ..grids import Sizes, unnamed_dimension
from .arrays import chunk_shape, read_rows
from .cf import Decoding, decoding_of
from .nodes import OpenNode, ZarrNode

_MIN_READ_VALUES, _MIN_BLOCK_VALUES = 2**16, 2**20
"""The values to read at once of a column, and of a block. More saves calls but needs memory."""


@dataclass(frozen=True, eq=False)
class StoredVariable:
    """One array of a group, and how to decode it."""

    name: str
    sizes: Sizes
    decoding: Decoding
    levels: tuple[str, ...] | None
    """The category's levels, if the stored numbers are positions in this list."""
    is_boolean: bool
    row_axis: int | None = None
    """The axis that runs along the rows, if it is read as a block."""
    is_carried: bool = False

    @classmethod
    def of(cls, name: str, array: zarr.Array, described: str) -> "StoredVariable":
        """Describe an array from its metadata and attributes."""
        levels = array.attrs.get("bgp_levels")
        return cls(
            name,
            sizes_of(array),
            decoding_of(described, array),
            tuple(map(str, levels)) if isinstance(levels, list | tuple) else None,
            array.attrs.get("dtype") == "bool" or array.attrs.get("bgp_kind") == BOOLEAN,
        )

    def decoded(self, stored: np.ndarray, as_labels: bool) -> Values:
        """Convert stored values to numbers or labels."""
        if self.levels is not None:
            if stored.size and not MISSING <= stored.min() <= stored.max() < len(self.levels):
                raise ValueError(f"{self.name} has a code that is not among its levels")
            return Labels(stored.astype(np.int32), self.levels)
        values: Any = self.decoding.apply(stored)
        if self.is_carried and values.dtype.kind not in "OSTU":
            return np.array(values)  # in its own type, which keeps every digit
        if as_labels and self.decoding.epoch is not None:
            values = times_of(values)
        if as_labels and self.is_boolean:
            return Labels(
                np.where(values == values, values, MISSING).astype(int), ("False", "True")
            )
        return stored_values(values, as_labels or self.is_carried)


@dataclass(frozen=True, eq=False)
class GroupReader(Reader):
    """A reader of a group's variables, each paired with whether to read it as labels."""

    node: ZarrNode
    variables: list[tuple[StoredVariable, bool]]
    grid: Sizes
    spans: Spans

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        with self.node.opened(log.absent) as opened:
            streams = [self._stream(opened, *variable) for variable in self.variables]
            mapper = in_threads if self.node.is_remote else map
            yield from zip_columns(streams, sum(map(len, self.spans)), mapper)

    def _stream(
        self, opened: OpenNode, variable: StoredVariable, as_labels: bool
    ) -> Iterator[Values]:
        array = opened.array(variable.name, tuple(variable.sizes.values()))
        for span in self.spans:
            if variable.row_axis is None:
                yield from self._values(opened, array, variable, as_labels, span)
            else:
                yield from map(variable.decoding.apply, _block(opened, array, variable, span))

    def _values(
        self,
        opened: OpenNode,
        array: zarr.Array,
        variable: StoredVariable,
        as_labels: bool,
        span: range,
    ) -> Iterator[Values]:
        step = band_length(array, variable.sizes, self.grid)
        if len(self.grid) == array.ndim == 1:
            folder = opened.folder and f"{opened.folder}/{variable.name}"
            for piece in read_rows(array, folder, step, [span]):
                yield variable.decoded(piece[:, 0], as_labels)
            return
        (lead, length), *rest = self.grid.items()
        points = math.prod(size for _, size in rest)
        step = step if lead in variable.sizes else length
        first, last = span.start // points, -(-span.stop // points)
        for edge in range(first - first % step, last, step):
            top, bottom = max(first, edge), min(last, edge + step)
            index = tuple(slice(top, bottom) if d == lead else slice(None) for d in variable.sizes)
            band = np.asarray(array[index])
            values = variable.decoded(band.ravel(), as_labels)
            rows = range(
                max(0, span.start - top * points), min(span.stop, bottom * points) - top * points
            )
            grid = self.grid | {lead: bottom - top}
            yield from _spread(
                values, dict(zip(variable.sizes, band.shape, strict=True)), grid, rows
            )


def _block(
    opened: OpenNode, array: zarr.Array, variable: StoredVariable, span: range
) -> Iterator[np.ndarray]:
    step = block_band_length(array, variable.row_axis or 0)
    if not variable.row_axis:
        yield from read_rows(
            array, opened.folder and f"{opened.folder}/{variable.name}", step, [span]
        )
        return
    for top in range(span.start - span.start % step, span.stop, step):
        yield np.asarray(array[:, max(top, span.start) : min(top + step, span.stop)]).T


def block_band_length(array: zarr.Array, row_axis: int) -> int:
    """Return how many rows of a block to read at once, in whole chunks."""
    height, width = chunk_shape(array)[row_axis], max(1, array.shape[1 - row_axis])
    return height * max(1, _MIN_BLOCK_VALUES // (height * width))


def sizes_of(array: zarr.Array) -> Sizes:
    """Return an array's dimensions and their lengths, making up names for those with none."""
    stated: Any = getattr(array.metadata, "dimension_names", None)
    names: Any = stated or array.attrs.get("_ARRAY_DIMENSIONS") or [None] * array.ndim
    return {
        str(names[axis] or unnamed_dimension(axis, array.ndim)): size
        for axis, size in enumerate(array.shape)
    }


def _spread(values: Values, sizes: Sizes, grid: Sizes, rows: range) -> Iterator[Values]:
    """Yield some rows of a flattened variable, transposed and repeated to cover the grid."""
    if list(sizes.items()) == list(grid.items()):
        yield values[rows.start : rows.stop]
        return
    flat: np.ndarray = values.codes if isinstance(values, Labels) else values
    axes = [[*sizes].index(d) for d in grid if d in sizes]
    transposed = flat.reshape([*sizes.values()]).transpose(axes)
    expanded = transposed.reshape([sizes.get(d, 1) for d in grid])
    points = np.broadcast_to(expanded, [*grid.values()]).flat
    for top in rows[::_MIN_READ_VALUES]:
        piece = points[top : min(rows.stop, top + _MIN_READ_VALUES)]
        yield Labels(piece, values.texts) if isinstance(values, Labels) else piece


def band_length(array: zarr.Array, sizes: Sizes, grid: Sizes) -> int:
    """Return how far to read along the grid's first dimension at once, in whole chunks."""
    lead = next(iter(grid))
    if lead not in sizes:
        return 1
    height = chunk_shape(array)[[*sizes].index(lead)]
    across = max(1, math.prod(size for name, size in sizes.items() if name != lead))
    return height * max(1, _MIN_READ_VALUES // (height * across))
