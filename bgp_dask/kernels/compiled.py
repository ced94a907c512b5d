"""The decorators that compile every kernel, and checks of the arrays that kernels are given."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..arrays import Floats
from ..options import JsonObject

# Fused multiply-add is the only liberty taken: NaN and inf must still propagate.
_OPTIONS: JsonObject = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def checked_values(
    values: Floats, scale: Floats, shift: Floats, sums: Floats, rows: int, columns: int
) -> Floats:
    """Return `values` as read-only float64, after checking the bounds that kernels do not.

    They must fit in `rows` × `columns`. `scale` needs an entry for each of their rows, and `shift`
    and `sums` one for each of their columns.
    """
    count, width = values.shape
    if count > rows or width > columns:
        raise IndexError("the values do not fit where they are to be written")
    if not (len(scale) == count and len(shift) == len(sums) == width):
        raise IndexError("scale, shift and sums must match the values")
    return readonly(values, np.float64)


def readonly(values: np.ndarray, dtype: type) -> np.ndarray:
    """Return a contiguous, aligned, read-only array, so that one compiled version serves all."""
    values = np.ascontiguousarray(values, dtype)
    values = values.view() if values.flags.aligned else values.copy()
    values.flags.writeable = False
    return values


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile serially and without the GIL, caching where some directory is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into its callers, so that their loops still vectorise."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
