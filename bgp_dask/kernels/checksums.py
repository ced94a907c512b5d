"""Kernels that look at the bits of every value: whether all are finite, and each row's hash.

A hash only has to notice an accidental change, so it is built for speed and not for secrecy.
"""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Codes, Floats
from .compiled import inlined, kernel, readonly

Words = NDArray[np.uint64]

_EXPONENT, _EXPONENT_UNIT = np.uint64(0x7FF << 52), np.uint64(1 << 52)
_LOW_HALF, _HALF, _TOP_BIT = np.uint64(2**32 - 1), np.uint64(32), np.uint64(63)


def all_finite(values: Floats) -> bool:
    """Return whether no value is NaN or infinite."""
    return _all_finite(_words(values.ravel("K")))


def hash_numbers(values: Floats, keys: Words, hashes: Words) -> None:
    """Add the hash of each row's values to `hashes`. `keys` has a random word for each column."""
    if values.shape[0] != len(hashes) or values.size != len(hashes) * len(keys):
        raise IndexError("the values do not match the keys and the hashes")
    if values.ndim == 1:
        _hash_column(_words(values), keys[0], hashes)
    else:
        _hash_rows(_words(values), keys, hashes)


def hash_codes(codes: Codes, table: Words, hashes: Words) -> None:
    """Add table[code] to each row's hash. The code −1 takes the table's last word."""
    if len(codes) != len(hashes):
        raise IndexError("the codes do not match the hashes")
    _hash_codes(readonly(codes, np.int32), table, hashes)


@kernel
def mixed_sum(hashes: Words, key: np.uint64) -> np.uint64:
    """Sum a nonlinear function of each row's hash, so that values cannot swap rows unnoticed."""
    total = np.uint64(0)
    for i in range(len(hashes)):
        total += _mixed(hashes[i] ^ key)
    return total


def _words(values: Floats) -> Words:
    return readonly(values, np.float64).view(np.uint64)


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
def _hash_column(words: Words, key: np.uint64, hashes: Words) -> None:
    for i in range(len(words)):
        hashes[i] += _mixed(words[i] ^ key)


@kernel
def _hash_rows(words: Words, keys: Words, hashes: Words) -> None:
    for i in range(len(words)):
        total = np.uint64(0)
        for j in range(len(keys)):
            total += _mixed(words[i, j] ^ keys[j])
        hashes[i] += total


@kernel
def _hash_codes(codes: Codes, table: Words, hashes: Words) -> None:
    for i in range(len(codes)):
        hashes[i] += table[codes[i]]
