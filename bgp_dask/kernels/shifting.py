"""Kernels that write shifted and scaled rows into a row-major array, ready for BLAS."""

from ..arrays import Floats
from .compiled import checked_values, kernel


def shift_rows(
    values: Floats, scale: Floats, shift: Floats, out: Floats, column: int, sums: Floats
) -> None:
    """Write scale·(values − shift) into the first rows of `out`, from `column` on.

    A row whose scale is 0 becomes zeros. The column sums of what is written are added to `sums`.
    """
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
    """Add left·rightᵀ to `out`, in the rows and columns that both have."""
    for i in range(min(len(out), len(left))):
        row, factor = out[i], left[i]
        for j in range(min(len(row), len(right))):
            row[j] += factor * right[j]
