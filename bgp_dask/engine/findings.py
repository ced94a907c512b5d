"""What a finished pass has to tell the user."""

from collections import Counter

import numpy as np

from ..errors import InputError, warn
from ..sources import Design
from ..sources.rows import Floats, too_large
from .reduction import Partial


def finite_value(total: Partial) -> Floats:
    if not np.isfinite(total.value).all():
        raise too_large()
    return total.value


def require_rows(total: Partial) -> None:
    if not total.kept:
        raise InputError(
            f"No rows are left to fit: {total.dropped:,} have a missing value, and any others "
            "have weight zero. Check the weights, and leave out columns that are mostly empty."
        )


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
