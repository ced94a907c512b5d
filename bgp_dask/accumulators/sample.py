"""Bringing a few rows to the driver, to choose a shift, a pilot or a starting point from."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..data.dataset import Dataset
from ..data.reads import Share, Steps, read
from ..formula.spec import Spec

SHIFT_ROWS = 255
"""A column's shift need only be a typical value, so the median of this many rows will do."""
_SAMPLED_ROWS = 512
"""A read for nothing but the shift takes this many rows, as so few cost no more than one."""


@dataclass(frozen=True, eq=False)
class Sample(Accumulator[list[Batch], list[Batch]]):
    """Copies the first `rows` kept rows of each task, and keeps tasks until it has that many."""

    spec: Spec
    rows: int
    stage = "sampling"

    def start(self, position: int) -> list[Batch]:
        return []

    def add(self, state: list[Batch], batch: Batch) -> None:
        if wanted := min(batch.rows, self.rows - _rows_in(state)):
            state.append(batch.copied(np.arange(wanted)))

    def is_satisfied(self, state: list[Batch]) -> bool:
        return _rows_in(state) >= self.rows

    def merge(self, earlier: list[Batch], later: list[Batch]) -> list[Batch]:
        return earlier if self.is_satisfied(earlier) else earlier + later


def typical_values(data: Dataset, spec: Spec) -> Steps[Floats]:
    """Return the shift that a fit takes off each column of [X, outcomes], so as to lose no digits.

    Without an intercept it is zero. With one, it is the middle value of the first kept rows.
    """
    if not spec.intercept:
        return np.zeros(spec.width)
    sample, first = Sample(spec, _SAMPLED_ROWS), [Share([range(_SAMPLED_ROWS)])]
    total = yield from read(sample, shares=first, is_sample=True, stage="")
    if not total.kept:
        total = yield from read(sample, is_sample=True, stage="sampling further")
    total.counts.require_rows()
    return middle_values(np.vstack([batch.design()[:, :-1] for batch in total.value]))


def middle_values(rows: Floats) -> Floats:
    """Return each column's median. It is one of the column's values, so subtracting it is exact."""
    middle = len(rows) // 2
    return np.partition(rows, middle, axis=0)[middle].copy()


def _rows_in(batches: list[Batch]) -> int:
    return sum(batch.rows for batch in batches)
