"""Kernels that assign rows to cross-validation folds, and gather each fold's rows."""

import numpy as np

from ..arrays import Codes, Floats, Indices
from .compiled import kernel
from .splitmix import GOLDEN_GAMMA, splitmix64


@kernel
def assign_folds(key: np.uint64, numbers: Indices, count: int, folds: Codes) -> None:
    """Write into `folds` which of `count` folds each of the row `numbers` belongs to.

    Each run of `count` rows puts one row in each fold, in order, from a first fold that is drawn
    from `key`. The folds are then of one size, and no period in the rows can line up with them.
    """
    first, start = -count, 0
    for i in range(len(numbers)):
        if not first <= numbers[i] < first + count:
            run = numbers[i] // count
            bits = splitmix64(key + np.uint64(run + 1) * GOLDEN_GAMMA)
            first, start = run * count, np.int64(bits % np.uint64(count))  # type: ignore[assignment]
        fold = start + numbers[i] - first
        folds[i] = fold if fold < count else fold - count


@kernel
def reserve_rows(folds: Codes, filled: Indices, height: int, places: Indices) -> int:
    """Give each row the next free place in its fold's buffer, and return how many got one.

    `filled` counts each buffer's rows. The loop stops when a row's buffer already has `height`.
    """
    for i in range(len(folds)):
        if filled[folds[i]] == height:
            return i
        places[i] = filled[folds[i]]
        filled[folds[i]] += 1
    return len(folds)


@kernel
def scatter_rows(
    values: Floats,
    scale: Floats,
    folds: Codes,
    places: Indices,
    shifts: Floats,
    column: int,
    out: Floats,
) -> None:
    """Set out[fold, place] = scale·(row − shifts[fold]) for each row, from `column` on."""
    width = values.shape[1]
    for i in range(len(values)):
        source, shift = values[i], shifts[folds[i], column : column + width]
        target, factor = out[folds[i], places[i], column : column + width], scale[i]
        for j in range(width):
            target[j] = factor * (source[j] - shift[j])
