"""Bounds on a column's values that are known without reading them."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from .columns import CATEGORY, Constant


class Bounds(NamedTuple):
    """A range from `low` to `high` that holds every value of a column that is not missing."""

    kind: str
    low: float | str
    high: float | str
    is_constant: bool = False
    """Whether every row has the same value. NaN then stands for a missing one."""


class BoundsFilter(Protocol):
    """A test of whether a filter could keep any row, given bounds on the columns in `names`."""

    @property
    def names(self) -> Collection[str]: ...

    def __call__(self, bounds: Mapping[str, Bounds]) -> bool:
        """Return False only if no row within these bounds is wanted."""


def of_constants(constants: Mapping[str, Constant]) -> dict[str, Bounds]:
    """Return the bounds of those constant columns whose kind is known."""
    found = {}
    for name, each in constants.items():
        value = each.label if each.kind == CATEGORY else each.number
        value = math.nan if value is None else value
        if each.kind:
            found[name] = Bounds(each.kind, value, value, True)
    return found
