"""Kernels that write a table's columns straight into a block's panels."""

import numpy as np

from ...arrays import Codes, Floats
from ...kernels.compiled import kernel
from ...kernels.table_columns import Addresses, address_of
from ...kernels.vectors import LANES, broadcast, fence, gather, load, store, store_past_cache
from .panels import Panels


def write_columns(
    block: Panels,
    row: int,
    addresses: Addresses,
    dummies: list[tuple[Codes, int, int]],
    scale: Floats,
    shift: Floats,
    sums: Floats,
) -> None:
    """Write all of a block's columns from `row` on, as `Panels.write` does, but by address.

    This needs no row-major copy. A dummy column has the address 0. Its ones come from `dummies`,
    which has each category's (codes, left, least), as `place_dummies` takes them.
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
    codes: Codes,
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
