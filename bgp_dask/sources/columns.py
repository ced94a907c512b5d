"""A source's columns: their kinds, and a category's levels."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

NUMBER, BOOLEAN, TIMESTAMP, CATEGORY = "number", "boolean", "timestamp", "category"
BLOCK = "block of numbers"
"""A list column or a matrix. In a design, each of its elements is a NUMBER of its own."""
CARRIED = "carried"
"""A column that is read only to be written beside predictions. It may be of any type."""

PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,4})?")


def sorted_levels(levels: Iterable[str]) -> tuple[str, ...]:
    """By value if all are numbers, and otherwise by code point."""
    distinct = sorted(set(levels))
    if all(map(PLAIN_NUMBER.fullmatch, distinct)):
        distinct.sort(key=Decimal)
    return tuple(distinct)


@dataclass(frozen=True)
class Constant:
    """What a column holds in every row of a part."""

    kind: str
    number: float
    label: str | None
    doubt: str = ""
    """A warning for a caller who leaves its kind to us."""
    spelling: str | None = None
    """As its folder has it, which a stored sketch may know as the level."""


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    """NUMBER, BOOLEAN, TIMESTAMP or CATEGORY; or "" while a source is still being opened."""
    position: int = 0
    """Among the source's columns."""
    levels: tuple[str, ...] = ()
    """All of a category's levels, the baseline too."""
    width: int = 0
    """Of a BLOCK."""
    slot: int | None = None
    """Its key in `Chunk.carried`, if it is also wanted just as it is stored."""

    def design_names(self, drop_first: bool) -> list[str]:
        if self.kind != CATEGORY:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[drop_first:]]
