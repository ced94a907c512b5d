"""The kernels that lay a table's columns side by side as rows."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..transform.compiled import kernel

_GROUP, _TILE_ROWS = 8, 128


def _as_pointer(typing_context: Any, address: Any) -> Any:
    pointer = numba.types.CPointer(numba.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address), generate


_doubles_at: Any = intrinsic(_as_pointer)


@kernel
def place_numbers(
    addresses: NDArray[np.int64], first: int, places: NDArray[np.int64], out: NDArray[np.float64]
) -> None:
    """out[i, places[j]] = column j's value first + i. Each column is contiguous float64.

    They come by address, because a list of hundreds of arrays takes longer to pass than to copy.
    """
    grouped = len(places) // _GROUP * _GROUP
    for top in range(0, len(out), _TILE_ROWS):
        bottom = min(len(out), top + _TILE_ROWS)
        for left in range(0, grouped, _GROUP):
            for i in range(top, bottom):
                for j in range(left, left + _GROUP):
                    value = _doubles_at(addresses[j])[first + i]
                    out[i, np.uint64(places[j])] = value
        for j in range(grouped, len(places)):
            column = _doubles_at(addresses[j])
            for i in range(top, bottom):
                out[i, np.uint64(places[j])] = column[first + i]


@kernel
def place_dummies(
    codes: NDArray[np.int32], left: int, least: int, out: NDArray[np.float64]
) -> None:
    """Put a 1 in each row's column for its level. Levels before `least` have none."""
    for i in range(len(out)):
        if codes[i] >= least:
            out[i, left + codes[i] - least] = 1.0
