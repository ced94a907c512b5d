"""Kernels that add a prediction's terms one column at a time, without building a matrix."""

import numpy as np

from ..arrays import Codes, Floats
from .compiled import kernel, readonly
from .groups import ABSENT


def add_term(total: Floats, values: Floats, shift: float, slope: float) -> None:
    """Add (values − shift)·slope to `total`, in place."""
    if values.shape != total.shape:
        raise IndexError("the values do not match the total")
    _add_term(total, readonly(values, np.float64), float(shift), float(slope))


def add_by_code(total: Floats, codes: np.ndarray, table: Floats, otherwise: float) -> int:
    """Add table[code] to each row's total, or `otherwise` if its code is outside the table.

    Return how many rows had such a code, and a total that was not already NaN.
    """
    if codes.shape != total.shape:
        raise IndexError("the codes do not match the total")
    return _add_by_code(total, readonly(codes, np.int32), readonly(table, np.float64), otherwise)


def look_up(numbers: Floats, least: float, table: Codes) -> Codes:
    """Return table[number − least] for each number, or ABSENT if that is no valid index."""
    codes = np.empty(len(numbers), np.int32)
    _look_up(readonly(numbers, np.float64), least, readonly(table, np.int32), codes)
    return codes


@kernel
def _add_term(total: Floats, values: Floats, shift: float, slope: float) -> None:
    for i in range(len(total)):
        total[i] += (values[i] - shift) * slope


@kernel
def _add_by_code(total: Floats, codes: Codes, table: Floats, otherwise: float) -> int:
    outside = 0
    for i in range(len(total)):
        if 0 <= codes[i] < len(table):
            total[i] += table[codes[i]]
        else:
            outside += total[i] == total[i]  # false only for NaN
            total[i] += otherwise
    return outside


@kernel
def _look_up(numbers: Floats, least: float, table: Codes, codes: Codes) -> None:
    for i in range(len(numbers)):
        place = numbers[i] - least
        is_held = 0 <= place < len(table) and numbers[i] == np.floor(numbers[i])
        codes[i] = table[int(place)] if is_held else ABSENT
