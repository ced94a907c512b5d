"""A kernel that sums the least-squares gradient, reading each row once and never copying it."""

import numpy as np

from ..arrays import Floats
from .compiled import checked_values, inlined, kernel
from .vectors import LANES, broadcast, load, prefetch, store

_GROUP_ROWS = 4
"""This many rows share each load of the coefficients and each store of the gradient."""


class GradientSums:
    """An accumulator of the gradient Σ z·r and the squared residual Σ r² over rows.

    A row is z = scale·[x − shift, y − shift, and perhaps 1], and r = z @ residual has an entry for
    each target. It also sums the Gram matrix of z's tail, the columns after x, each multiplied by
    its `tail_scale`.
    """

    def __init__(self, shift: Floats, residual: Floats, tail_scale: Floats) -> None:
        self._shift, self._coefficients = shift, np.ascontiguousarray(residual.T)
        self._tail_scale, self._gradient = tail_scale, np.zeros_like(self._coefficients)
        self._squares, self._tail = np.zeros(residual.shape[1]), np.zeros((len(tail_scale),) * 2)

    def add(self, x: Floats, y: Floats, scale: Floats, sums: Floats) -> None:
        """Add some rows, and add the column sums of their z to `sums`."""
        split, stop, width = x.shape[1], len(self._shift), self._gradient.shape[1]
        x = checked_values(x, scale, self._shift[:split], sums[:split], len(scale), split)
        y = checked_values(y, scale, self._shift[split:], sums[split:stop], len(scale), stop)
        if not len(sums) == width == split + len(self._tail_scale):
            raise IndexError("the coefficients do not match the values")
        _add(
            x, y, scale, self._shift, self._coefficients, self._tail_scale,
            self._gradient, self._squares, self._tail, sums,
        )  # fmt: skip

    def total(self) -> tuple[Floats, Floats, Floats]:
        """Return Σ z·r, Σ r², and the Gram matrix of the tail."""
        return self._gradient.T, self._squares, self._tail + np.triu(self._tail, 1).T


@kernel
def _add(
    x: Floats,
    y: Floats,
    scale: Floats,
    shift: Floats,
    coefficients: Floats,
    tail_scale: Floats,
    gradient: Floats,
    squares: Floats,
    tail: Floats,
    sums: Floats,
) -> None:
    kept, split, lanes = np.flatnonzero(scale), x.shape[1], np.empty(LANES)
    whole = split // LANES * LANES
    rows, scales, multipliers = (
        np.empty(_GROUP_ROWS, np.intp),
        np.empty(_GROUP_ROWS),
        np.empty(_GROUP_ROWS),
    )
    rest = np.empty((_GROUP_ROWS, len(sums) - whole))  # z's columns that fill no vector
    for top in range(0, len(kept), _GROUP_ROWS):
        for k in range(_GROUP_ROWS):  # the last group is filled up with rows that count for nothing
            i = rows[k] = kept[min(top + k, len(kept) - 1)]
            factor = scales[k] = scale[i] if top + k < len(kept) else 0.0
            rest[k, -1] = factor
            for j in range(whole, len(shift)):
                value = x[i, j] if j < split else y[i, j - split]
                rest[k, j - whole] = factor * (value - shift[j])
            for j in range(rest.shape[1]):
                sums[whole + j] += rest[k, j]
            _add_tail(rest[k, split - whole :], tail_scale, tail)
        starts = (rows[0] * split, rows[1] * split, rows[2] * split, rows[3] * split)
        for target in range(len(squares)):
            own, total = coefficients[target], gradient[target]
            _dots(x, starts, shift, own, whole, lanes, multipliers)
            for k in range(_GROUP_ROWS):
                residual = scales[k] * multipliers[k]
                for j in range(rest.shape[1]):
                    residual += rest[k, j] * own[whole + j]
                for j in range(rest.shape[1]):
                    total[whole + j] += residual * rest[k, j]
                squares[target] += residual * residual
                multipliers[k] = scales[k] * residual
            _add_rows(x, starts, shift, whole, multipliers, total, scales, sums, target == 0)


@inlined
def _add_tail(values: Floats, scale: Floats, tail: Floats) -> None:
    for a in range(len(values)):
        for b in range(a, len(values)):
            tail[a, b] += (values[a] * scale[a]) * (values[b] * scale[b])


@inlined
def _dots(
    x: Floats,
    starts: tuple[int, int, int, int],
    shift: Floats,
    coefficients: Floats,
    stop: int,
    lanes: Floats,
    out: Floats,
) -> None:
    """Set `out` to (row − shift)·coefficients for four rows of x, over the first `stop` columns."""
    a = b = c = d = broadcast(0.0)
    for j in range(0, stop, LANES):
        offset, factor = load(shift, j), load(coefficients, j)
        a = a + (load(x, starts[0] + j) - offset) * factor
        b = b + (load(x, starts[1] + j) - offset) * factor
        c = c + (load(x, starts[2] + j) - offset) * factor
        d = d + (load(x, starts[3] + j) - offset) * factor
    for k, part in enumerate((a, b, c, d)):
        store(lanes, 0, part)
        low = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])
        out[k] = low + ((lanes[4] + lanes[5]) + (lanes[6] + lanes[7]))


@inlined
def _add_rows(
    x: Floats,
    starts: tuple[int, int, int, int],
    shift: Floats,
    stop: int,
    multipliers: Floats,
    gradient: Floats,
    scales: Floats,
    sums: Floats,
    with_sums: bool,
) -> None:
    """Add Σ multipliers·(row − shift) over four rows to `gradient`, in the first `stop` columns.

    If `with_sums`, also add Σ scales·(row − shift) to `sums`.
    """
    p, q, r, s = multipliers[0], multipliers[1], multipliers[2], multipliers[3]
    t, u, v, w = scales[0], scales[1], scales[2], scales[3]
    for j in range(0, stop, LANES):
        for k in range(_GROUP_ROWS):  # the next group, which usually follows
            prefetch(x, starts[0] + _GROUP_ROWS * (x.shape[1] + j) + k * LANES)
        offset = load(shift, j)
        a, b = load(x, starts[0] + j) - offset, load(x, starts[1] + j) - offset
        c, d = load(x, starts[2] + j) - offset, load(x, starts[3] + j) - offset
        total = load(gradient, j) + broadcast(p) * a + broadcast(q) * b
        store(gradient, j, total + broadcast(r) * c + broadcast(s) * d)
        if with_sums:
            total = load(sums, j) + broadcast(t) * a + broadcast(u) * b
            store(sums, j, total + broadcast(v) * c + broadcast(w) * d)
