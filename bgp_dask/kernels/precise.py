"""A kernel that sums the gradient in twice the working precision (Ogita, Rump and Oishi's Dot2).

A number is held as high + low. Products are written as fused multiply-adds, so that the compiler
finds no multiplication to fuse into the sums, which would spoil their error terms.
"""

from typing import Any

import numpy as np

from ..arrays import Floats
from .compiled import checked_values, inlined, kernel
from .vectors import LANES, broadcast, fused_multiply_add, load, store


class PreciseGradient:
    """An accumulator of Zᵀr and ‖r‖², for Z = scale·(values − shift) and r = Z @ residual."""

    def __init__(self, residual: Floats) -> None:
        self._width, targets = residual.shape
        padded = -(-self._width // LANES) * LANES
        self._residual = np.zeros((targets, padded))
        self._residual[:, : self._width] = residual.T
        self._high, self._low = np.zeros((2, targets, padded))
        self._squares = np.zeros(targets)

    def add(
        self, features: Floats, tail: Floats, scale: Floats, shift: Floats, sums: Floats
    ) -> None:
        """Add rows whose values are [features, tail], and add their column sums of Z to `sums`."""
        split = features.shape[1]
        if not split + tail.shape[1] == len(shift) == self._width:
            raise IndexError("the values do not match the residual")
        features = checked_values(features, scale, shift[:split], sums[:split], len(scale), split)
        tail = checked_values(tail, scale, shift[split:], sums[split:], len(scale), self._width)
        squares = np.zeros_like(self._squares)
        _add(features, tail, scale, shift, sums, self._residual, self._high, self._low, squares)
        self._squares += squares

    def total(self) -> tuple[Floats, Floats, Floats]:
        """Return the high and low parts of Zᵀr, and ‖r‖²."""
        return self._high[:, : self._width].T, self._low[:, : self._width].T, self._squares


def two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return the rounded a + b, and the exact error of that rounding (Knuth's TwoSum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


_two_sum = inlined(two_sum)


@inlined
def _add_product(high: Any, low: Any, value: Any, value_low: Any, factor: Any) -> tuple[Any, Any]:
    """Return (high + low) + (value + value_low)·factor as a new high and low part."""
    zero = broadcast(0.0)
    rounded = fused_multiply_add(value, factor, zero)
    lost = fused_multiply_add(value_low, factor, fused_multiply_add(value, factor, zero - rounded))
    high, carry = _two_sum(high, rounded)
    return high, low + (carry + lost)


@inlined
def _shift_row(
    values: Floats, scale: float, shift: Floats, sums: Floats, high: Floats, low: Floats
) -> None:
    for j in range(len(values)):
        high[j], low[j] = _two_sum(values[j], -shift[j])
    for j in range(len(values)):
        sums[j] += scale * high[j]


@kernel
def _add(
    features: Floats,
    tail: Floats,
    scale: Floats,
    shift: Floats,
    sums: Floats,
    residual: Floats,
    high: Floats,
    low: Floats,
    squares: Floats,
) -> None:
    split, padded = features.shape[1], residual.shape[1]
    row, row_low, lanes = np.zeros(padded), np.zeros(padded), np.zeros(2 * LANES)
    tail_shift, tail_sums, tail_row, tail_low = (
        shift[split:],
        sums[split:],
        row[split:],
        row_low[split:],
    )
    for i in range(len(scale)):
        if scale[i] == 0:
            continue
        _shift_row(features[i], scale[i], shift, sums, row, row_low)
        _shift_row(tail[i], scale[i], tail_shift, tail_sums, tail_row, tail_low)
        for target in range(len(squares)):
            start = target * padded
            part_high = part_low = broadcast(0.0)
            for j in range(0, padded, LANES):
                factor = load(residual, start + j)
                part_high, part_low = _add_product(
                    part_high, part_low, load(row, j), load(row_low, j), factor
                )
            store(lanes, 0, part_high)
            store(lanes, LANES, part_low)
            value = rest = 0.0
            for lane in range(LANES):
                value, carry = _two_sum(value, lanes[lane])
                rest += carry + lanes[LANES + lane]
            # Rounding r is harmless: it is as if the target were changed in r's last digit.
            weighted = (value + rest) * scale[i]
            squares[target] += weighted * weighted
            factor = broadcast(weighted * scale[i])
            for j in range(0, padded, LANES):
                part_high, part_low = load(high, start + j), load(low, start + j)
                part_high, part_low = _add_product(
                    part_high, part_low, load(row, j), load(row_low, j), factor
                )
                store(high, start + j, part_high)
                store(low, start + j, part_low)
