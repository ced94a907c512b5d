"""Kernels that code keys as groups and sum rows by group, when there are very many groups."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Codes, Floats
from .compiled import inlined, kernel
from .vectors import LANES, prefetch

Keys = NDArray[np.int64]
ABSENT = -1
"""The code of a key that has no group, and the mark of an empty slot."""
_PREFETCH_ROWS = 16
"""Groups come in no order, so a row's place in their table is fetched this many rows early."""


@inlined
def _fetch_ahead(table: Floats, codes: Codes, row: int) -> None:
    width = table.shape[1]
    start = codes[min(row + _PREFETCH_ROWS, len(codes) - 1)] * width
    prefetch(table, start)
    prefetch(table, start + min(width - 1, LANES))
    prefetch(table, start + width - 1)


@inlined
def _slot(key: int, keys: Keys, slots: Codes) -> int:
    """Return the slot of the hash table that holds `key`, or the empty one where it would go.

    The bits are mixed twice, as the low ones of a float are often zero.
    """
    bits, golden, half = np.uint64(key), np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
    bits = (bits ^ (bits >> half)) * golden
    bits = (bits ^ (bits >> half)) * golden
    slot = np.int64(bits >> half) & (len(slots) - 1)
    while slots[slot] != ABSENT and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot  # type: ignore[return-value]


@kernel
def find_keys(wanted: Keys, keys: Keys, slots: Codes, codes: Codes) -> None:
    """Write into `codes` each wanted key's position in `keys`, or ABSENT.

    `slots` is a hash table of those positions, whose length is a power of two.
    """
    for i in range(len(wanted)):
        codes[i] = slots[_slot(wanted[i], keys, slots)]


@kernel
def add_keys(wanted: Keys, keys: Keys, count: int, slots: Codes, codes: Codes) -> tuple[int, int]:
    """Code the wanted keys as `find_keys` does, but append new ones to the `count` in `keys`.

    It stops when `keys` is full. Return how many of `wanted` were coded, and the new count.
    """
    for i in range(len(wanted)):
        slot = _slot(wanted[i], keys, slots)
        if slots[slot] == ABSENT:
            if count == len(keys):
                return i, count
            slots[slot], keys[count] = count, wanted[i]
            count += 1
        codes[i] = slots[slot]
    return len(wanted), count


@kernel
def add_by_group(values: Floats, factors: Floats, codes: Codes, sums: Floats) -> None:
    """Add factor·row to sums[code] for each row. The last column of `sums` counts the rows."""
    width = values.shape[1]
    for i in range(len(codes)):
        _fetch_ahead(sums, codes, i)
        code, factor = np.uintp(codes[i]), factors[i]
        for j in range(width):
            sums[code, j] += factor * values[i, j]
        sums[code, width] += 1.0


@kernel
def add_by_cell(values: Floats, first: Codes, second: Codes, cells: Floats) -> None:
    """Add each row to cells[first, second], at its codes in two groupings."""
    for i in range(len(first)):
        soon = min(i + _PREFETCH_ROWS, len(first) - 1)
        prefetch(cells, (first[soon] * cells.shape[1] + second[soon]) * cells.shape[2])
        for j in range(values.shape[1]):
            cells[first[i], second[i], j] += values[i, j]


@kernel
def subtract_by_group(values: Floats, codes: Codes, table: Floats) -> None:
    """Subtract table[code] from the first columns of each row, in place."""
    for i in range(len(codes)):
        _fetch_ahead(table, codes, i)
        code = np.uintp(codes[i])
        for j in range(table.shape[1]):
            values[i, j] -= table[code, j]


@kernel
def is_nested(members: Codes, owners: Codes, owner_of: Codes) -> bool:
    """Return whether one grouping is nested in another: each member has only one owner.

    `members` and `owners` are the rows' codes in the two. `owner_of` records each member's owner
    between calls, and starts as ABSENT.
    """
    for i in range(len(members)):
        if owner_of[members[i]] == ABSENT:
            owner_of[members[i]] = owners[i]
        elif owner_of[members[i]] != owners[i]:
            return False
    return True


@kernel
def drop_singletons(counts: Keys, level_sums: Keys) -> None:
    """Take each row that is alone in a level off the levels' `counts`, until no such row is left.

    Levels are numbered across all the effects. level_sums[level, effect] is the sum, over the
    level's rows, of their levels in that effect. For a level with one row, those are that row's
    levels.
    """
    waiting = [level for level in range(len(counts)) if counts[level] == 1]
    while waiting:
        level = waiting.pop()
        if counts[level] == 1:
            row = level_sums[level].copy()
            for other in row:
                counts[other] -= 1
                level_sums[other] -= row
                if counts[other] == 1:
                    waiting.append(other)
