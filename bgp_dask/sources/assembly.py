"""Assembly of the columns that were asked for from the chunks that one part yields.

A part takes some columns from outside its file, such as from the name of its folder, and it reads
each block as one column.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Indices
from ..errors import InputError
from .chunks import Chunk, Labels, Piece, Values
from .columns import CATEGORY, Column, Constant


@dataclass(frozen=True, eq=False)
class ColumnOrigin:
    """The place from which one part gets the values of a column that was asked for."""

    column: Column
    index_or_constant: int | Constant
    """The column's index among those that the part reads, or its value in every row."""
    order: Indices | None = None
    """The permutation of a block's elements, if they are stored in another order."""

    def values(self, chunk: Chunk) -> Values:
        """Return the column's values for the rows of a chunk that the part has read."""
        if not isinstance(origin := self.index_or_constant, Constant):
            return chunk.columns[origin]
        if self.column.kind == CATEGORY:
            label, spelling, known = origin.label, origin.spelling, self.column.levels
            label = spelling if spelling in known and label not in known else label
            return Labels.of(np.zeros(chunk.rows, np.int32), [label])
        shape = (chunk.rows, self.column.width) if self.column.width else chunk.rows
        return np.full(shape, origin.number)


@dataclass(frozen=True, eq=False)
class Assembly:
    """The rules that turn one part's chunks into the columns that were asked for."""

    origins: Sequence[ColumnOrigin] = ()
    """One for each column. It is empty if the part already yields just what was asked for."""

    def applied_to(self, chunk: Piece) -> Piece:
        """Return the chunk with constants filled in and each block repeated for its elements."""
        if not self.origins or not isinstance(chunk, Chunk):
            return chunk
        columns: list[Values] = []
        for each in self.origins:
            values = each.values(chunk)
            if isinstance(values, Labels) or not each.column.width:
                columns.append(values)
            elif each.column.width == 1:
                columns.append(np.ascontiguousarray(values[:, 0], np.float64))
            else:
                block = values if each.order is None else values[:, each.order]
                columns += [block] * each.column.width
        constants = {
            each.column.slot: Labels.of(np.zeros(chunk.rows, np.int32), [constant.label])
            for each in self.origins
            if each.column.slot is not None
            and isinstance(constant := each.index_or_constant, Constant)
        }
        return replace(chunk, columns=columns, carried={**chunk.carried, **constants})


def element_order(
    described: str, name: str, stored: Sequence[str], asked: Sequence[str]
) -> Indices | None:
    """Return the permutation that puts a block's stored elements in the order asked for.

    Elements are matched by label if both sides have labels, and otherwise by position. The result
    is None if no permutation is needed.
    """
    if list(stored) == list(asked):
        return None
    if len(stored) != len(asked):
        raise InputError(
            f"The column {name!r} of {described} has {len(stored):,} values in each row, not "
            f"{len(asked):,}. A block of features is used whole, and keeps its width."
        )
    places, counted = {label: j for j, label in enumerate(stored)}, positions(len(stored))
    if places.keys() == set(asked):
        return np.array([places[label] for label in asked], np.intp)
    if counted in (tuple(stored), tuple(asked)):
        return None
    absent = next(label for label in asked if label not in places)
    raise InputError(f"The block {name!r} of {described} has no element {absent!r}. Relabel it.")


def positions(width: int) -> tuple[str, ...]:
    """Return "0", "1", …, the default labels of a block's elements."""
    return tuple(map(str, range(width)))


NO_VALUE = Constant("", math.nan, None)
"""The constant for a column that is missing in every row of a part."""
