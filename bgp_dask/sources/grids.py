"""Variables on a shared grid, such as (time, y, x), presented as the columns of a table."""

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..messages import remedy
from .base import RowHint, Source
from .columns import BLOCK, BOOLEAN, CATEGORY, NUMBER, TIMESTAMP
from .indexes import AXIS, Checksum, Index
from .names import match_name

Sizes = dict[str, int]
"""A variable's dimensions, in order, and their lengths."""
_UNNAMED = "axis "
_TYPES = {NUMBER: "f8", BOOLEAN: "?", TIMESTAMP: "M8[us]", CATEGORY: "U"}


def unnamed_dimension(axis: int, ndim: int) -> str:
    """Return the name that stands in for a dimension which has none."""
    return f"{_UNNAMED}{axis} of {ndim}"


class GridSource(Source):
    """A source whose columns are variables, and whose rows are the points of their grid."""

    has_index = True
    sizes: dict[str, Sizes]
    grid: Sizes
    row_axes: Mapping[str, int] = {}
    """For each chosen block, which of its two axes runs along the rows."""

    @abstractmethod
    def coordinates(self, dimension: str) -> Index:
        """Return the checksums of the labels along one dimension."""

    @abstractmethod
    def texts_along(self, dimension: str) -> Sequence[str]:
        """Return a dimension's coordinate as texts, or nothing if it has none."""

    def lay_out(self, names: Sequence[str]) -> None:
        """Work out the grid of these variables, and which are blocks or repeat along it."""
        self.row_axes = _row_axes({name: self.sizes[name] for name in names}, self.hint)
        sizes = dict(self.sizes)
        for name, axis in self.row_axes.items():  # only a block's rows lie on the grid
            dimension, length = list(sizes[name].items())[axis]
            sizes[name] = {dimension: length}
        others = [name for name in names if name not in self.row_axes]
        if self.row_axes:
            self.grid = next(sizes[name] for name in (*others, *self.row_axes) if sizes[name])
        else:
            self.grid = shared_grid(self.described, sizes, names, self.hint.like)
        self.repeated = {name for name in others if len(sizes[name]) != len(self.grid)}

    def order_of(self, dimensions: Collection[object]) -> list[str]:
        """Return these dimensions in the order of a variable that has just them, or []."""
        return next(([*sizes] for sizes in self.sizes.values() if {*sizes} == {*dimensions}), [])

    def variable_type(self, name: str, dtype: np.dtype | None) -> np.dtype:
        """Return a variable's `stored_type`. `dtype` is None if decoding changes its numbers."""
        if (kind := self.kind(name)) == BLOCK:
            raise InputError(f"{name!r} has several values in each row, so it cannot be kept.")
        letters = {NUMBER: "iufm", TIMESTAMP: "M"}.get(kind, "")
        is_own = dtype is not None and dtype.kind in letters
        return np.dtype(dtype if is_own else _TYPES.get(kind, "U"))

    def block_width(self, name: str) -> int:
        return [*self.sizes[name].values()][1 - self.row_axes[name]]

    def element_labels(self, name: str) -> Sequence[str]:
        if name not in self.row_axes:
            return ()
        texts = self.texts_along([*self.sizes[name]][1 - self.row_axes[name]])
        return texts if len(set(texts)) == self.block_width(name) else ()

    def index(self) -> Index:
        # Positions along each axis show a grid that is transposed, even if it has no coordinates.
        found, lengths = Index(), [*self.grid.values()]
        for axis, dimension in enumerate(self.grid):
            own = self.coordinates(dimension)
            if len(lengths) > 1:
                own[AXIS + dimension] = Checksum.of_range(range(lengths[axis]))
            repeats = math.prod(lengths[axis + 1 :]), math.prod(lengths[:axis])
            found |= {name: checksum.spread(*repeats) for name, checksum in own.items()}
        return found


def shared_grid(
    described: str, variables: Mapping[str, Sizes], used: Sequence[str], like: str
) -> Sizes:
    """Return the grid along which all the used variables are repeated.

    It is that of `like` if that has room for all, and otherwise that of the used variable with the
    most dimensions.
    """
    if variables.get(like) and all(variables[n].items() <= variables[like].items() for n in used):
        return variables[like]
    widest = max(used, key=lambda name: len(variables[name]))
    # The order of the rows must not depend on the order in which columns were asked for.
    grid = next(sizes for sizes in variables.values() if sizes == variables[widest])
    for name in used:
        if not grid or not variables[name].items() <= grid.items():
            raise InputError(
                f"In {described}, {name!r} has the dimensions {variables[name]} but {widest!r} has "
                f"{grid}, so they do not describe the same rows. Name the variables to use "
                + remedy("with features", ingest="with --columns")
                + ", or name one array as in data.zarr/name."
            )
    return grid


def _row_axes(used: Mapping[str, Sizes], hint: RowHint) -> dict[str, int]:
    """Return which axis of each 2-D variable runs along the rows, if they are to be blocks.

    The result is empty if each point of the grid is to be a row instead.
    """
    matrices = [name for name, sizes in used.items() if len(sizes) == 2]
    if not matrices or any(len(sizes) > 2 for sizes in used.values()):
        return {}
    first = used[matrices[0]]
    is_grid = all(sizes.items() <= first.items() for sizes in used.values())
    targets = [used[own] for name in hint.targets if (own := match_name(name, [*used]))]
    candidates = [*first.items()]
    if vectors := [sizes for sizes in targets if len(sizes) == 1]:
        candidates = [*vectors[0].items()]
    elif width := hint.widths.get(matrices[0]):
        candidates.sort(key=lambda pair: math.prod(first.values()) != pair[1] * width)
    elif is_grid and (not hint.shape or _covers(hint.shape, first)):
        return {}
    elif hint.shape:
        candidates = [pair for pair in candidates if pair[1] == hint.shape[0]]
    for dimension in candidates:
        axes = {name: _axis_of(sizes, *dimension) for name, sizes in used.items() if sizes}
        if -1 not in axes.values():
            return {name: axes[name] for name in matrices}
    return {}


def _covers(shape: tuple[int, int], grid: Sizes) -> bool:
    """Return whether a target has a value for each point of the grid, flattened or not."""
    return shape[0] == math.prod(grid.values()) or sorted(shape) == sorted(grid.values())


def _axis_of(sizes: Sizes, dimension: str, length: int) -> int:
    """Return a variable's axis for a dimension, or -1. Unnamed rows are the first axis."""
    (first, first_length), *_ = sizes.items()
    if dimension.startswith(_UNNAMED) or first.startswith(_UNNAMED):
        is_first = not dimension.startswith(f"{_UNNAMED}1")
        return 0 if is_first and first_length == length else -1
    return [*sizes].index(dimension) if sizes.get(dimension) == length else -1
