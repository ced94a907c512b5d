"""Shifted and scaled rows in an ordinary row-major array, for passes that hand them to BLAS."""

from ..arrays import Floats
from .compiled import checked_values, kernel


def shift_rows(
    values: Floats, scale: Floats, shift: Floats, out: Floats, column: int, sums: Floats
) -> None:
    """As `Panels.write`, but into the first rows of `out`."""
    values = checked_values(values, scale, shift, sums, len(out), out.shape[1] - column)
    _shift_rows(values, scale, shift, out, column, sums)


@kernel
def _shift_rows(
    values: Floats, scale: Floats, shift: Floats, out: Floats, column: int, sums: Floats
) -> None:
    width = values.shape[1]
    for i in range(len(values)):
        source, target, factor = values[i], out[i, column : column + width], scale[i]
        if factor == 0:
            target[:] = 0.0
            continue
        for j in range(width):
            value = factor * (source[j] - shift[j])
            target[j] = value
            sums[j] += value


@kernel
def add_outer_product(out: Floats, left: Floats, right: Floats) -> None:
    for i in range(min(len(out), len(left))):
        row, factor = out[i], left[i]
        for j in range(min(len(row), len(right))):
            row[j] += factor * right[j]
