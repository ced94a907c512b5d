"""A few kept rows, brought to the driver to find a starting point."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...data.batch import Batch
from ...data.dataset import Budget, ModelPass


@dataclass(frozen=True)
class Sample(ModelPass[list[Batch]]):
    """At most `rows` of them, from the start of the first partitions."""

    stage = "sampling"
    rows: int

    def compute(self, batches: Iterator[Batch], budget: Budget) -> list[Batch]:
        held, left = [], self.rows
        for batch in batches:
            if len(chosen := np.arange(min(left, batch.rows))):
                held.append(batch.copied(chosen))
                left -= len(chosen)
        return held

    def merge(self, earlier: list[Batch], later: list[Batch], budget: Budget) -> list[Batch]:
        return earlier if sum(batch.rows for batch in earlier) >= self.rows else earlier + later
