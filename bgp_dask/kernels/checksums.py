"""Kernels that look at the bits of every value: whether all are finite, and each row's hash.

A hash only has to notice an accidental change, so it is built for speed and not for secrecy.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..arrays import Codes, Floats
from .compiled import inlined, kernel, readonly
from .table_columns import Addresses, address_of
from .vectors import bits_of_float, doubles_at

Words = NDArray[np.uint64]

_EXPONENT, _EXPONENT_UNIT = np.uint64(0x7FF << 52), np.uint64(1 << 52)
_LOW_HALF, _HALF, _TOP_BIT = np.uint64(2**32 - 1), np.uint64(32), np.uint64(63)
_NO_WORDS = np.empty(0, np.uint64)
_TILE_ROWS = 1024
"""The hashes of this many rows stay in the first-level cache while every column is added."""


def all_finite(values: Floats) -> bool:
    """Return whether no value is NaN or infinite."""
    return _all_finite(readonly(values.ravel("K"), np.float64).view(np.uint64))


def checksum_of_rows(arrays: Sequence[Floats], keys: Words, start: Words | None, rows: int) -> int:
    """Return the sum, modulo 2⁶⁴, of a hash of each row of some arrays that lie side by side.

    `keys` has a random word for each of their columns, and one more. Each row's hash begins at its
    word in `start`, if there is one. It is one kernel, as each call must wait for the GIL again.
    """
    widths = [array.size // rows for array in arrays]  # rounded down, so no read is out of bounds
    if sum(widths) + 1 != len(keys) or (start is not None and len(start) != rows):
        raise IndexError("the arrays do not match the keys and the rows")
    layout = np.array([[*map(address_of, arrays)], widths], np.int64)
    return int(_checksum_of_rows(layout, keys, _NO_WORDS if start is None else start, rows))


def hash_codes(codes: Codes, table: Words, hashes: Words) -> None:
    """Add table[code] to each row's hash. The code −1 takes the table's last word."""
    if len(codes) != len(hashes):
        raise IndexError("the codes do not match the hashes")
    _hash_codes(readonly(codes, np.int32), table, hashes)


@inlined
def _mixed(word: np.uint64) -> np.uint64:
    # A product of two halves is one vector instruction, which that of two whole words is not.
    return (word & _LOW_HALF) * (word >> _HALF) + word


@kernel
def _all_finite(words: Words) -> bool:
    carries = np.uint64(0)
    for i in range(len(words)):  # only an exponent of all ones carries into the top bit
        carries |= (words[i] & _EXPONENT) + _EXPONENT_UNIT
    return not carries >> _TOP_BIT


@kernel
def _checksum_of_rows(layout: Addresses, keys: Words, start: Words, rows: int) -> np.uint64:
    """Sum the rows' hashes. `layout` has a column for each array: its address and its width."""
    checksum, tile = np.uint64(0), np.empty(_TILE_ROWS, np.uint64)
    for top in range(0, rows, _TILE_ROWS):
        hashes, left = tile[: rows - top], 0
        for i in range(len(hashes)):
            hashes[i] = start[top + i] if len(start) else 0
        for k in range(layout.shape[1]):
            address, width = layout[0, k], layout[1, k]
            _add_hashes(doubles_at(address + 8 * top * width), keys[left : left + width], hashes)
            left += width
        for i in range(len(hashes)):  # mixing again keeps values from swapping rows unnoticed
            checksum += _mixed(hashes[i] ^ keys[-1])
    return checksum


@inlined
def _add_hashes(values: Floats, keys: Words, hashes: Words) -> None:
    """Add the hash of each row of row-major values, which have a column for each key."""
    width = len(keys)
    if width == 1:
        key = keys[0]
        for i in range(len(hashes)):
            hashes[i] += _mixed(bits_of_float(values[i]) ^ key)
        return
    for i in range(len(hashes)):
        total = np.uint64(0)
        for j in range(width):
            total += _mixed(bits_of_float(values[i * width + j]) ^ keys[j])
        hashes[i] += total


@kernel
def _hash_codes(codes: Codes, table: Words, hashes: Words) -> None:
    for i in range(len(codes)):
        hashes[i] += table[codes[i]]
