"""How a source's columns become a design's columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..errors import InputError
from ..options import JsonObject
from ..sources.columns import Column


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
    csv_options: JsonObject | None = field(default=None, compare=False)
    """Those that the user has stated, for every later read."""
    column_labels: tuple[str, ...] = field(default=(), compare=False)
    """Of an array with no names: a DataArray's coordinate, or the estimator's feature names."""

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


def design_names(columns: Sequence[Column], drop_first: bool) -> tuple[str, ...]:
    return tuple(name for column in columns for name in column.design_names(drop_first))
