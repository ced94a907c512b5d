"""The columns that `lstsq`'s arguments chose, as stored sketches and saved fits record them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..errors import InputError
from ..options import JsonObject
from ..sources.columns import Column


@dataclass(frozen=True)
class Encoding:
    """Which of a source's columns are the features, the targets and the weights.

    Each category among the features becomes a dummy for each of its levels.
    """

    features: tuple[Column, ...]
    targets: tuple[Column, ...]
    weights: Column | None
    drop_first: bool
    """Whether each category's first level is a baseline, which has no dummy."""
    source_columns: int
    """How many columns the source had, used or not."""
    named: bool
    """Whether the names are the source's own, or only x0, x1, …"""
    csv_options: JsonObject | None = field(default=None, compare=False)
    """The CSV options that the user stated, which later reads reuse."""
    column_labels: tuple[str, ...] = field(default=(), compare=False)
    """Labels for the columns of an array with no names, such as a DataArray's coordinate."""

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The name of each coefficient, which is `column=level` for a dummy."""
        return design_names(self.features, self.drop_first)

    def spans(self) -> dict[str, range]:
        """Return the columns of the design matrix that each feature becomes, by its name."""
        spans, left = {}, 0
        for column in self.features:
            spans[column.name] = range(left, left + len(column.design_names(self.drop_first)))
            left = spans[column.name].stop
        return spans


def design_names(columns: Sequence[Column], drop_first: bool) -> tuple[str, ...]:
    """Return the names of these columns, with each category replaced by its dummies."""
    return tuple(name for column in columns for name in column.design_names(drop_first))


def require_distinct(names: Sequence[str]) -> None:
    """Refuse a design matrix in which two columns have one name."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"Two features would both be called {name!r}. Rename a column.")
