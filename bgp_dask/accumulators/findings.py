"""What a finished pass has to tell the user."""

from collections import Counter

import numpy as np

from ..arrays import Floats
from ..data.batch import no_rows_left
from ..data.design import Design
from ..data.rows import RowStream, too_large
from ..engine.passes import Pass, run_pass
from ..engine.reduction import Partial
from ..engine.runner import Runner
from ..errors import InputError, warn

_LOOKED_AT_ROWS = 512


def finite_value(total: Partial[Floats]) -> Floats:
    if not np.isfinite(total.value).all():
        raise too_large()
    return total.value


def warn_of_absent_chunks(design: Design, total: Partial, before_resuming: int = 0) -> None:
    if design.options.absent_chunks != "warn":
        return
    counts = Counter(design.sources[index].label for index, _ in total.absent)
    warn_of_absent(counts + Counter({"the rows before the checkpoint": before_resuming}))


def warn_of_absent(counts: Counter[str]) -> None:
    for label, count in sorted(counts.items()):
        warn(
            f"{count:,} chunk{'s' * (count > 1)} absent from the store of {label} read as its fill "
            "value. That is right for a sparse store, and wrong for an unfinished one. Pass "
            'absent_chunks="fill" or "raise".'
        )


def require_rows(total: Partial, design: Design, runner: Runner) -> None:
    if total.kept:
        return
    if total.causes:
        raise no_rows_left(total.causes)
    remedy = "Check the weights, and leave out columns that are mostly empty."
    if total.dropped:
        first = [design.rows(0, _LOOKED_AT_ROWS)]
        if empty := run_pass(_EmptyColumns(), design, runner, first, stage="").value:
            remedy = (
                f"Leave out or fill {', '.join(empty[:8])}: the first rows have no value there."
            )
    raise InputError(
        f"No rows are left to fit: {total.dropped:,} have a missing value, and any others have "
        f"weight zero. {remedy}"
    )


class _EmptyColumns(Pass[list[str]]):
    stage = "looking"

    def compute(self, rows: RowStream) -> list[str]:
        batch, empty = next(iter(rows)), []
        for part in rows.encoder.selections:
            for j in np.flatnonzero(np.isnan(part.take(batch.pieces)).all(axis=0)):
                named = part.names and repr(part.names[j])
                empty.append(named or f"column {part.columns[j]} of {part.label}")
        return empty
