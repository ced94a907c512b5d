"""Descriptions of a source's columns: their kinds, and a category's levels."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

NUMBER, BOOLEAN, TIMESTAMP, CATEGORY = "number", "boolean", "timestamp", "category"
BLOCK = "block of numbers"
"""The kind of a list column or a matrix. In a design, each element is a NUMBER of its own."""
CARRIED = "carried"
"""The kind of a column of any type that is read only to be written beside predictions."""

PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,4})?")


def sorted_levels(levels: Iterable[str]) -> tuple[str, ...]:
    """Return the distinct levels, sorted by value if all are numbers or else by code point."""
    distinct = sorted(set(levels))
    if all(map(PLAIN_NUMBER.fullmatch, distinct)):
        distinct.sort(key=Decimal)
    return tuple(distinct)


@dataclass(frozen=True)
class Constant:
    """The value that a column has in every row of a part, as a number and as a label."""

    kind: str
    number: float
    label: str | None
    warning: str = ""
    """A warning to give if the column's kind is guessed, and not stated by the user."""
    spelling: str | None = None
    """The value as its folder's name spells it, which a stored sketch may know as the level."""


@dataclass(frozen=True)
class Column:
    """One column of a source, and how it is to be read."""

    name: str
    kind: str
    """A kind such as NUMBER or CATEGORY, or "" while the source is still being opened."""
    position: int = 0
    """The column's position among the source's columns."""
    levels: tuple[str, ...] = ()
    """All of a category's levels, the baseline too."""
    width: int = 0
    """The number of its elements if it is a BLOCK, and otherwise 0."""
    slot: int | None = None
    """The column's key in `Chunk.carried`, if it is also wanted just as it is stored."""

    def design_names(self, drop_first: bool) -> list[str]:
        """Return the names of its columns in a design: its own, or one for each dummy."""
        if self.kind != CATEGORY:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[drop_first:]]
