"""The sketch's signs σ, permutation Π and normals γ, as functions of (seed, segment, row).

These definitions fix what a seed means. docs/method.md states them, and tests pin their values.
"""

import hashlib
import math

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from ...arrays import Floats
from ...kernels.compiled import inlined, kernel
from ...kernels.splitmix import GOLDEN_GAMMA, splitmix64
from ...kernels.vectors import bits_of_float, float_from_bits

# A Feistel network on a few bits needs many more rounds to look uniform.
_ROUNDS, _ROUNDS_ON_FEW_BITS, _FEW_BITS = 8, 32, 12
_BATCH_ROWS = 512
"""Rows are permuted this many at a time: enough to vectorise, and few enough to stay in cache."""

_ONE, _SQRT_HALF = uint64(0x3FF0000000000000), uint64(0x3FE6A09E667F3BCD)
"""The bit patterns of the float64 values 1 and √½."""
_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in reversed(range(10)))
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11)))


class Draws:
    """The random parts of one segment's operator, which has `size` rows, a power of two."""

    def __init__(self, seed: int, segment: int, size: int) -> None:
        self._bits = size.bit_length() - 1
        rounds = _ROUNDS if self._bits >= _FEW_BITS else _ROUNDS_ON_FEW_BITS
        stream = hashlib.shake_128(f"bgp-dask:{seed}:{segment}".encode()).digest(32 + 4 * rounds)
        words = np.frombuffer(stream[:32], "<u8").astype(uint64)
        self._sign_key, self._normal_key = words[:2], words[2:]
        self._round_keys = np.frombuffer(stream[32:], "<u4").astype(uint32)

    def signs(self, first: int, count: int) -> Floats:
        """Return the signs σ of `count` consecutive rows, starting at the row `first`."""
        out = np.empty(count)
        _fill_signs(self._sign_key, first, out)
        return out

    def positions(
        self, rows: NDArray[np.int64], out: NDArray[np.int64] | None = None
    ) -> NDArray[np.int64]:
        """Return the position to which the permutation Π sends each of `rows`."""
        out = np.empty_like(rows) if out is None else out
        _permute(self._round_keys, self._bits, rows, out)
        return out

    def normals(self, positions: NDArray[np.int64], out: Floats | None = None) -> Floats:
        """Return the standard normal γ at each of `positions`."""
        out = np.empty(len(positions)) if out is None else out
        _fill_normals(self._normal_key, positions, out)
        return out


@inlined
def _random_word(first_key: uint64, second_key: uint64, counter: int) -> uint64:
    # With one key, every stream would be a shifted copy of every other.
    word = splitmix64(uint64(counter) * GOLDEN_GAMMA + first_key)
    return splitmix64(word ^ second_key)


@kernel
def _fill_signs(key: NDArray[uint64], first: int, out: Floats) -> None:
    first_key, second_key = key[0], key[1]
    for i in range(len(out)):
        word = _random_word(first_key, second_key, first + i)
        out[i] = float_from_bits(_ONE | (word & uint64(1 << 63)))


@inlined
def _round_function(half: uint32, key: uint32) -> uint32:
    """Mix a half with a round's key, by MurmurHash3's 32-bit finaliser."""
    word = uint32(half ^ key)
    word = uint32(uint32(word ^ (word >> uint32(16))) * uint32(0x85EBCA6B))
    word = uint32(uint32(word ^ (word >> uint32(13))) * uint32(0xC2B2AE35))
    return uint32(word ^ (word >> uint32(16)))


@kernel
def _permute(
    keys: NDArray[uint32], bits: int, rows: NDArray[np.int64], out: NDArray[np.int64]
) -> None:
    """Send each row through a Feistel network on `bits` bits, with a round for each key."""
    low_bits = bits // 2
    low_mask, high_mask = uint32((1 << low_bits) - 1), uint32((1 << (bits - low_bits)) - 1)
    low, high = np.empty(_BATCH_ROWS, uint32), np.empty(_BATCH_ROWS, uint32)
    for start in range(0, len(rows), _BATCH_ROWS):
        batch, result = rows[start : start + _BATCH_ROWS], out[start : start + _BATCH_ROWS]
        for i in range(len(batch)):
            low[i], high[i] = batch[i] & low_mask, batch[i] >> low_bits
        for pair in range(len(keys) // 2):
            high_key, low_key = keys[2 * pair], keys[2 * pair + 1]
            for i in range(len(batch)):
                # Addition, unlike xor, also reaches the odd permutations.
                mixed = uint32((high[i] + _round_function(low[i], high_key)) & high_mask)
                low[i] = (low[i] + _round_function(mixed, low_key)) & low_mask
                high[i] = mixed
        for i in range(len(batch)):
            result[i] = (np.int64(high[i]) << low_bits) | np.int64(low[i])


@inlined
def _odd_series(coefficients: tuple[float, ...], x: float) -> float:
    """Return x·P(x²), where the polynomial P has these coefficients, highest power first."""
    square, total = x * x, 0.0
    for k in range(len(coefficients)):
        total = total * square + coefficients[k]
    return total * x


@inlined
def _log(x: float) -> float:
    """Return ln(x) = k·ln 2 + 2·atanh((f − 1)/(f + 1)), where x = f·2ᵏ and √½ ≤ f < √2.

    A call into libm would stop the caller's loop from vectorising.
    """
    bits = bits_of_float(x)
    exponent = np.int64(bits - _SQRT_HALF) >> 52
    mantissa = float_from_bits(bits - uint64(exponent << 52))
    log_mantissa = 2 * _odd_series(_ATANH_SERIES, (mantissa - 1) / (mantissa + 1))
    return np.int32(exponent) * math.log(2) + log_mantissa


@kernel
def _fill_normals(key: NDArray[uint64], positions: NDArray[np.int64], out: Floats) -> None:
    """Draw √(−2 ln u)·sin(π(v − ½)) by Box–Muller, for u and v uniform between 0 and 1.

    A word's top 40 bits give u, and its other 24 give v. Each is put in the mantissa of 1.0.
    """
    first_key, second_key = key[0], key[1]
    for i in range(len(out)):
        word = _random_word(first_key, second_key, positions[i])
        radial = float_from_bits(_ONE | (word >> uint64(24) << uint64(12)) | uint64(1 << 11)) - 1
        angular = float_from_bits(_ONE | (word << uint64(40) >> uint64(12)) | uint64(1 << 27))
        sine = _odd_series(_SINE_SERIES, math.pi * (angular - 1.5))
        out[i] = math.sqrt(-2 * _log(radial)) * sine
