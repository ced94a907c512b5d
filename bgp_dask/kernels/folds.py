"""Dealing rows to folds, and gathering each fold's rows. Callers own the bounds."""

import numpy as np

from ..arrays import Codes, Floats, Indices
from .compiled import kernel


@kernel
def deal(key: np.uint64, numbers: Indices, count: int, folds: Codes) -> None:
    """Each run of `count` rows goes once round the folds, from a start that SplitMix64 draws.

    The folds are then of one size, and no period in the rows can line up with them.
    """
    first, start = -count, 0
    for i in range(len(numbers)):
        if not first <= numbers[i] < first + count:
            run = numbers[i] // count
            bits = key + np.uint64(run + 1) * np.uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            first, start = run * count, np.int64(bits % np.uint64(count))  # type: ignore[assignment]
        fold = start + numbers[i] - first
        folds[i] = fold if fold < count else fold - count


@kernel
def take_places(folds: Codes, filled: Indices, height: int, places: Indices) -> int:
    """Gives each row the next place in its fold. Returns how many it placed before one was full."""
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
    """out[fold, place] = scale·(row − shifts[fold]), from `column` on."""
    width = values.shape[1]
    for i in range(len(values)):
        source, shift = values[i], shifts[folds[i], column : column + width]
        target, factor = out[folds[i], places[i], column : column + width], scale[i]
        for j in range(width):
            target[j] = factor * (source[j] - shift[j])
