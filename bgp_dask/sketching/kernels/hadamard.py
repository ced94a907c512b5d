"""The unscaled Walsh–Hadamard transform H down each column of a block, in place."""

from typing import Any

from ...arrays import Floats
from ...kernels.compiled import inlined, kernel
from ...kernels.vectors import LANES, load, prefetch, store
from .panels import Panels

_LEAF_DOUBLES = 512 * LANES  # fills a first-level cache


def transform(block: Panels, first_stride: int) -> None:
    """Apply H(rows / first_stride) ⊗ I(first_stride) to a block whose rows are a power of two.

    H(n) is the n × n Hadamard matrix of ±1, and I(n) the identity. So only rows that lie a multiple
    of `first_stride` apart are mixed.
    """
    for panel in block.data:
        transform_panel(panel, block.rows, first_stride)


@inlined
def _radix2(panel: Floats, at: int, step: int) -> None:
    a, b = load(panel, at), load(panel, at + step)
    store(panel, at, a + b)
    store(panel, at + step, a - b)


@inlined
def _radix4(panel: Floats, at: int, step: int) -> None:
    a, b = load(panel, at), load(panel, at + step)
    c, d = load(panel, at + 2 * step), load(panel, at + 3 * step)
    a, b, c, d = a + b, a - b, c + d, c - d
    store(panel, at, a + c)
    store(panel, at + step, b + d)
    store(panel, at + 2 * step, a - c)
    store(panel, at + 3 * step, b - d)


@inlined
def hadamard8(panel: Floats, at: int, step: int) -> Any:
    """Return H(8) times the eight rows that start at `at` and lie `step` doubles apart."""
    a, b = load(panel, at), load(panel, at + step)
    c, d = load(panel, at + 2 * step), load(panel, at + 3 * step)
    e, f = load(panel, at + 4 * step), load(panel, at + 5 * step)
    g, h = load(panel, at + 6 * step), load(panel, at + 7 * step)
    a, b, c, d, e, f, g, h = a + b, a - b, c + d, c - d, e + f, e - f, g + h, g - h
    a, b, c, d, e, f, g, h = a + c, b + d, a - c, b - d, e + g, f + h, e - g, f - h
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@inlined
def _radix8(panel: Floats, at: int, step: int) -> None:
    rows = hadamard8(panel, at, step)
    for k in range(8):
        store(panel, at + k * step, rows[k])


@kernel
def transform_panel(panel: Floats, rows: int, first_stride: int) -> None:
    """Apply `transform` to one panel of eight columns.

    The order is depth first: a span is combined as soon as its parts are done, while they are still
    in the nearest cache that holds them. That blocks for every cache size at once.
    """
    length, first_step = rows * LANES, first_stride * LANES
    leaf = min(length, max(8 * first_step, _LEAF_DOUBLES))
    for end in range(leaf, length + 1, leaf):
        step, ahead = first_step, end
        while step < length:
            span = min(length, 8 * step)
            if end & (span - 1):
                break
            for start in range(end - max(span, leaf), end, span):
                if span == 8 * step:
                    for at in range(start, start + step, LANES):
                        if span <= leaf:
                            # Three passes over this leaf fetch the next, a little at a time.
                            for line in range(3):
                                prefetch(panel, ahead + line * LANES)
                            ahead += 3 * LANES
                        _radix8(panel, at, step)
                elif span == 4 * step:
                    for at in range(start, start + step, LANES):
                        _radix4(panel, at, step)
                else:
                    for at in range(start, start + step, LANES):
                        _radix2(panel, at, step)
            step = span
