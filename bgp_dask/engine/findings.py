"""What a finished pass has to tell the user."""

from collections import Counter

import numpy as np

from ..errors import InputError, warn
from ..sources import Design, RowStream
from ..sources.rows import Floats, too_large
from .reduction import Partial, run_reduction
from .runner import Runner

_LOOKED_AT_ROWS = 512


def finite_value(total: Partial) -> Floats:
    if not np.isfinite(total.value).all():
        raise too_large()
    return total.value


def warn_of_absent_chunks(design: Design, total: Partial, before_resuming: int = 0) -> None:
    if not design.warn_absent:
        return
    counts = Counter(design.matrices[index].label for index, _ in total.absent)
    counts += Counter({"the rows before the checkpoint": before_resuming})
    for label, count in sorted(counts.items()):
        warn(
            f"{count:,} chunk{'s' * (count > 1)} absent from the store of {label} read as its fill "
            "value. That is right for a sparse store, and wrong for an unfinished one. Pass "
            'absent_chunks="fill" or "raise".'
        )


def require_rows(total: Partial, design: Design, runner: Runner) -> None:
    if total.kept:
        return
    remedy = "Check the weights, and leave out columns that are mostly empty."
    if total.dropped:
        calls = [(_empty_columns, design.rows(0, _LOOKED_AT_ROWS))]
        if empty := run_reduction(runner, "looking", calls, design, reported=False).value:
            remedy = (
                f"Leave out or fill {', '.join(empty[:8])}: the first rows have no value there."
            )
    raise InputError(
        f"No rows are left to fit: {total.dropped:,} have a missing value, and any others have "
        f"weight zero. {remedy}"
    )


def _empty_columns(stream: RowStream) -> Partial:
    batch, empty = next(stream.batches(_LOOKED_AT_ROWS)), []
    for part in stream.recipe.selections:
        for j in np.flatnonzero(np.isnan(part.take(batch.pieces)).all(axis=0)):
            named = part.names and repr(part.names[j])
            empty.append(named or f"column {part.columns[j]} of {part.label}")
    return Partial(empty)
