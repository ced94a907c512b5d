"""From the chunks of one part to the columns that were asked for.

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
class Step:
    column: Column
    origin: int | Constant
    """Its index among the columns that the part reads, or its value in every row."""
    order: Indices | None = None
    """Of a block's elements, if they are stored in another."""

    def values(self, chunk: Chunk) -> Values:
        if not isinstance(self.origin, Constant):
            return chunk.columns[self.origin]
        if self.column.kind == CATEGORY:
            label, spelling, known = self.origin.label, self.origin.spelling, self.column.levels
            label = spelling if spelling in known and label not in known else label
            return Labels.of(np.zeros(chunk.rows, np.int32), [label])
        shape = (chunk.rows, self.column.width) if self.column.width else chunk.rows
        return np.full(shape, self.origin.number)


@dataclass(frozen=True, eq=False)
class Assembly:
    steps: Sequence[Step] = ()
    """With none, the part yields just what was asked for."""

    def applied_to(self, chunk: Piece) -> Piece:
        if not self.steps or not isinstance(chunk, Chunk):
            return chunk
        columns: list[Values] = []
        for step in self.steps:
            values = step.values(chunk)
            if isinstance(values, Labels) or not step.column.width:
                columns.append(values)
            elif step.column.width == 1:
                columns.append(np.ascontiguousarray(values[:, 0], np.float64))
            else:
                columns += [values if step.order is None else values[:, step.order]] * (
                    step.column.width
                )
        constants = {
            step.column.slot: Labels.of(np.zeros(chunk.rows, np.int32), [step.origin.label])
            for step in self.steps
            if step.column.slot is not None and isinstance(step.origin, Constant)
        }
        return replace(chunk, columns=columns, carried={**chunk.carried, **constants})


def element_order(
    described: str, name: str, stored: Sequence[str], asked: Sequence[str]
) -> Indices | None:
    """By label if both sides have labels, and otherwise by position. None if they agree."""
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
    """The labels of a block that has none."""
    return tuple(map(str, range(width)))


NO_VALUE = Constant("", math.nan, None)
