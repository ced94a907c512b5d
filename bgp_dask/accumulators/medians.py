"""The shift that a fit with an intercept takes off each column."""

import numpy as np

from ..arrays import Floats
from ..data.design import Design
from ..data.rows import RowStream
from ..engine.local import stop_if_cancelled
from ..engine.passes import Pass, run_pass
from ..engine.runner import Runner
from .findings import require_rows

_SAMPLE_ROWS = 512


def typical_values(design: Design, runner: Runner) -> Floats:
    """A value from the middle of each column's first kept rows.

    It is one of the column's own values, so subtracting it from its neighbours is exact.
    """
    values = run_pass(_Medians(), design, runner, [design.rows(0, _SAMPLE_ROWS)], stage="")
    if not values.kept:
        values = run_pass(_Medians(), design, runner)
    require_rows(values, design, runner)
    return values.value


class _Medians(Pass[Floats]):
    """Of the kept rows in the first run of rows that has any."""

    stage = "sampling further"

    def memory(self, width: int) -> int:
        return 3 * 8 * _SAMPLE_ROWS * width

    def compute(self, rows: RowStream) -> Floats:
        sample: list[Floats] = []
        while not rows.kept and rows.position < rows.stop:
            stop_if_cancelled()
            sample = []
            for batch in rows.batches(_SAMPLE_ROWS):
                sample.append(np.hstack(batch.values)[batch.scale != 0])
                if not np.isfinite(sample[-1]).all():
                    batch.require_finite(np.array([np.nan]))
        return middle_values(np.vstack(sample))

    @staticmethod
    def merge(earlier: Floats, later: Floats) -> Floats:
        return earlier if len(earlier) else later


def middle_values(rows: Floats) -> Floats:
    middle = len(rows) // 2
    return np.partition(rows, middle, axis=0)[middle].copy() if len(rows) else np.empty(0)
