"""What is known of a column's values without reading them."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from .columns import CATEGORY, Constant


class Bounds(NamedTuple):
    """Every value that is not missing lies from `low` to `high`."""

    kind: str
    low: float | str
    high: float | str
    is_constant: bool = False
    """Whether every row has the one value. NaN then stands for a missing one."""


class MayMatter(Protocol):
    @property
    def names(self) -> Collection[str]: ...

    def __call__(self, bounds: Mapping[str, Bounds]) -> bool:
        """False only if no row within these bounds is wanted."""


def of_constants(constants: Mapping[str, Constant]) -> dict[str, Bounds]:
    found = {}
    for name, each in constants.items():
        value = each.label if each.kind == CATEGORY else each.number
        value = math.nan if value is None else value
        if each.kind:
            found[name] = Bounds(each.kind, value, value, True)
    return found
