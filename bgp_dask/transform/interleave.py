"""Kernels for a table's columns, which each lie apart in memory as contiguous float64.

They come by address, because a list of hundreds of arrays takes longer to pass than to copy.
Callers own the bounds, and keep the arrays alive.
"""

import numpy as np
from numpy.typing import NDArray

from .compiled import kernel
from .panels import Floats, Panels
from .vectors import (
    LANES,
    broadcast,
    doubles_at,
    fence,
    gather,
    load,
    store,
    store_past_cache,
)

Addresses = NDArray[np.int64]

_TILE_ROWS = 128


def address_of(values: Floats) -> int:
    if values.dtype != np.float64 or not values.flags.c_contiguous:
        raise TypeError("the kernels read only contiguous float64")
    return int(values.__array_interface__["data"][0])


@kernel
def place_numbers(addresses: Addresses, places: NDArray[np.int64], out: Floats) -> None:
    """Column j goes to out[:, places[j]]."""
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
def place_dummies(codes: NDArray[np.int32], left: int, least: int, out: Floats) -> None:
    """Put a 1 in each row's column for its level. Levels before `least` have none."""
    for i in range(len(out)):
        if codes[i] >= least:
            out[i, left + codes[i] - least] = 1.0


@kernel
def mark_missing(addresses: Addresses, missing: NDArray[np.bool_]) -> None:
    for address in addresses:
        column = doubles_at(address)
        for i in range(len(missing)):
            missing[i] |= np.isnan(column[i])


def write_columns(
    block: Panels,
    row: int,
    addresses: Addresses,
    dummies: list[tuple[NDArray[np.int32], int, int]],
    scale: Floats,
    shift: Floats,
    sums: Floats,
) -> None:
    """As `Panels.write`, for all of a block's columns, with no row-major copy on the way.

    A dummy has the address 0, and gets its ones from the arguments for `place_dummies`.
    """
    if row + len(scale) > block.rows or not len(addresses) == len(shift) == block.columns:
        raise IndexError("the values do not fit where they are to be written")
    zeros, padding = np.zeros(len(scale)), (0, -block.columns % LANES)
    addresses, shift = np.pad(addresses, padding), np.pad(shift, padding)
    addresses[addresses == 0] = address_of(zeros)
    totals = np.zeros(len(shift))
    past_cache = block.exceeds_cache and not dummies
    _write_numbers(block.data, row, addresses, scale, shift, totals, past_cache)
    for codes, left, least in dummies:
        _write_dummies(block.data, row, codes, left, least, scale, shift, totals)
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports these
        sums += totals[: len(sums)]


@kernel
def _write_numbers(
    panels: Floats,
    row: int,
    addresses: Addresses,
    scale: Floats,
    shift: Floats,
    sums: Floats,
    past_cache: bool,
) -> None:
    zero = broadcast(0.0)
    for left in range(0, len(addresses), LANES):
        offset, total = load(shift, left), zero
        target = left // LANES * panels.shape[1] + row * LANES
        for i in range(len(scale)):
            value = gather(addresses, left, i) - offset if scale[i] != 0 else zero
            total = total + broadcast(abs(scale[i])) * value
            if past_cache:
                store_past_cache(panels, target + i * LANES, broadcast(scale[i]) * value)
            else:
                store(panels, target + i * LANES, broadcast(scale[i]) * value)
        store(sums, left, total)
    fence()


@kernel
def _write_dummies(
    panels: Floats,
    row: int,
    codes: NDArray[np.int32],
    left: int,
    least: int,
    scale: Floats,
    shift: Floats,
    sums: Floats,
) -> None:
    for i in range(len(scale)):
        if codes[i] >= least:
            j = left + codes[i] - least
            panels[j // LANES, (row + i) * LANES + j % LANES] = scale[i] * (1.0 - shift[j])
            sums[j] += abs(scale[i])
