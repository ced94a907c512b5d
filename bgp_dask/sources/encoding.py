"""How a source's columns become a design's columns. Plain values, fit for JSON."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from decimal import Decimal
from typing import Any

from ..errors import InputError

NUMBER, BOOLEAN, TIMESTAMP, CATEGORY = "number", "boolean", "timestamp", "category"

PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,4})?")


def sorted_levels(levels: Iterable[str]) -> tuple[str, ...]:
    """By value if all are numbers, and otherwise by code point."""
    distinct = sorted(set(levels))
    if all(map(PLAIN_NUMBER.fullmatch, distinct)):
        distinct.sort(key=Decimal)
    return tuple(distinct)


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    """NUMBER, BOOLEAN, TIMESTAMP or CATEGORY; or "" while a source is still being opened."""
    position: int = 0
    """Among the source's columns."""
    levels: tuple[str, ...] = ()
    """All of a category's levels, the baseline too."""

    def design_names(self, drop_first: bool) -> list[str]:
        if self.kind != CATEGORY:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[drop_first:]]


@dataclass(frozen=True)
class Encoding:
    features: tuple[Column, ...]
    targets: tuple[Column, ...]
    weights: Column | None
    drop_first: bool
    """Whether each category's first level has no dummy."""
    source_columns: int
    named: bool
    """Whether the names are the source's own, or only x0, x1, …"""

    @property
    def feature_names(self) -> tuple[str, ...]:
        return design_names(self.features, self.drop_first)

    def spans(self) -> dict[str, range]:
        """The design columns that each of the source's feature columns became."""
        spans, left = {}, 0
        for column in self.features:
            spans[column.name] = range(left, left + len(column.design_names(self.drop_first)))
            left = spans[column.name].stop
        return spans

    def require_distinct_names(self) -> None:
        for name, count in Counter(self.feature_names).items():
            if count > 1:
                raise InputError(f"Two features would both be called {name!r}. Rename a column.")

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Encoding":
        def column(fields: dict[str, Any]) -> Column:
            return replace(Column(**fields), levels=tuple(fields["levels"]))

        columns: dict[str, Any] = {
            "features": tuple(map(column, values["features"])),
            "targets": tuple(map(column, values["targets"])),
            "weights": values["weights"] and column(values["weights"]),
        }
        return cls(**values | columns)


def design_names(columns: Sequence[Column], drop_first: bool) -> tuple[str, ...]:
    return tuple(name for column in columns for name in column.design_names(drop_first))
