"""Kernels that scan a table's separate columns, or copy them into a row-major matrix.

Each numeric column is contiguous float64. They are passed by address, because a list of hundreds of
arrays takes longer to pass than to copy. The caller must keep the arrays alive.
"""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Codes, Floats, Indices, Mask
from .compiled import kernel, readonly
from .vectors import LANES, doubles_at, gather, store

Addresses = NDArray[np.int64]

_TILE_ROWS = 128
"""Rows are filled this many at a time: few enough to stay in cache until they are complete."""


def address_of(values: Floats) -> int:
    """Return the address of a contiguous float64 array's first value."""
    if values.dtype != np.float64 or not values.flags.c_contiguous:
        raise TypeError("the kernels read only contiguous float64")
    return int(values.__array_interface__["data"][0])


@kernel
def place_numbers(addresses: Addresses, places: NDArray[np.int64], out: Floats) -> None:
    """Copy the column at addresses[j] to out[:, places[j]] for each j. `places` must increase."""
    for top in range(0, len(out), _TILE_ROWS):
        bottom, left = min(len(out), top + _TILE_ROWS), 0
        while left < len(places):
            place = places[left]
            if left + LANES <= len(places) and places[left + LANES - 1] == place + LANES - 1:
                for i in range(top, bottom):
                    store(out, i * out.shape[1] + place, gather(addresses, left, i))
                left += LANES
            else:
                column = doubles_at(addresses[left])
                for i in range(top, bottom):
                    out[i, place] = column[i]
                left += 1


@kernel
def place_dummies(codes: Codes, left: int, least: int, out: Floats) -> None:
    """Put a 1 in each row's dummy column, left + code − least. Codes below `least` have none."""
    for i in range(len(out)):
        if codes[i] >= least:
            out[i, left + codes[i] - least] = 1.0


def count_codes(codes: np.ndarray, levels: int, kept: Mask | None) -> tuple[Indices, Indices]:
    """Return how many kept rows have each code, and the position of the first that has it."""
    counts, firsts = np.zeros((2, levels), np.intp)
    kept = np.ones(len(codes), bool) if kept is None else kept
    _count_codes(readonly(codes, np.int32), kept[: len(codes)], counts, firsts)
    return counts, firsts


@kernel
def _count_codes(codes: Codes, kept: Mask, counts: Indices, firsts: Indices) -> None:
    for i in range(len(kept) - 1, -1, -1):
        if kept[i] and 0 <= codes[i] < len(counts):
            counts[codes[i]] += 1
            firsts[codes[i]] = i
