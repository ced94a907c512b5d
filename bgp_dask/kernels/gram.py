"""Kernels that sum the Gram matrix of a few columns, and their products with dummies.

BLAS spends most of its time packing so narrow a matrix. Here a tile of rows is shifted, weighted,
combined and multiplied out while it is in the first-level cache.
"""

import numpy as np

from ..arrays import Codes, Floats, Indices
from .compiled import inlined, kernel
from .table_columns import Addresses
from .vectors import LANES, aligned_zeros, broadcast, doubles_at, load, store

_TILE_ROWS = 128
"""Taller tiles spread the cost of each loop over more rows, but outgrow the first-level cache."""
_STRIDE = _TILE_ROWS + LANES  # columns a power of two apart would compete for cache sets
_BLOCK_HEIGHT, _BLOCK_WIDTH = 3, 2
"""A block of products this size is summed at once. With its factors it fills AVX2's registers."""


class TiledGram:
    """An accumulator of Σ z·zᵀ over rows, which it holds in `gram`.

    A row z is scale·[values − shift, 1] after some column operations. Operation i adds `z @
    combinations[i]` to the column `changed[i]`.
    """

    def __init__(self, shift: Floats, changed: Indices, combinations: Floats) -> None:
        self._shift, self._changed, self._combinations = shift, changed, combinations
        self._width = len(shift) + 1
        padded = self._width + _BLOCK_HEIGHT
        self._tile = aligned_zeros(padded * _STRIDE)
        self._lanes = aligned_zeros(padded * padded * LANES)
        self.gram = np.zeros((self._width, self._width))

    def add(
        self,
        addresses: Addresses,
        steps: Addresses,
        scale: Floats,
        sums: Floats,
        codes: Codes,
        by_level: Floats,
    ) -> None:
        """Add rows whose column j starts at `addresses[j]`, with a value every `steps[j]` doubles.

        The column sums of z, before the operations, are added to `sums`. `codes` and `by_level` are
        as for `add_by_level`.
        """
        if not len(addresses) == len(steps) == len(sums) - 1 == self._width - 1:
            raise IndexError("the columns do not match the shift")
        _add(
            addresses, steps, scale, self._shift, self._changed, self._combinations,
            self._tile, self._lanes, sums, self.gram, codes, by_level,
        )  # fmt: skip


@kernel
def _add(
    addresses: Addresses,
    steps: Addresses,
    scale: Floats,
    shift: Floats,
    changed: Indices,
    combinations: Floats,
    tile: Floats,
    lanes: Floats,
    sums: Floats,
    gram: Floats,
    codes: Codes,
    by_level: Floats,
) -> None:
    width = len(gram)
    padded, lane_sums = width + _BLOCK_HEIGHT, np.zeros(width * LANES)
    columns = tile.reshape(padded, _STRIDE)
    for top in range(0, len(scale), _TILE_ROWS):
        count = min(_TILE_ROWS, len(scale) - top)
        _fill(addresses, steps, scale[top : top + count], top, shift, columns)
        for j in range(width):
            total = load(lane_sums, j * LANES)
            for i in range(0, _TILE_ROWS, LANES):
                total = total + load(tile, j * _STRIDE + i)
            store(lane_sums, j * LANES, total)
        for step in range(len(changed)):
            _combine(tile, changed[step], combinations[step])
        for j in range(0, width, _BLOCK_HEIGHT):
            for k in range(j, width, _BLOCK_WIDTH):
                _add_products(tile, j, k, lanes, padded)
        for category in range(len(codes)):
            own = codes[category, top : top + count]
            for i in range(count):
                target, row_scale = by_level[own[i]], columns[width - 1, i]
                for j in range(width):
                    target[j] += row_scale * columns[j, i]
    for j in range(width):
        sums[j] += lane_sums[j * LANES : (j + 1) * LANES].sum()
        for k in range(j, width):
            at = (j * padded + k) * LANES
            gram[j, k] += lanes[at : at + LANES].sum()
            gram[k, j] = gram[j, k]
    lanes[:] = 0.0


@inlined
def _fill(
    addresses: Addresses, steps: Addresses, scale: Floats, top: int, shift: Floats, columns: Floats
) -> None:
    """Load a tile with scale·[values − shift, 1] for the rows from `top`, and pad it with zeros."""
    count, ones = len(scale), columns[len(shift)]
    for i in range(count):
        ones[i] = scale[i]
    for j in range(len(shift)):
        step, offset, target = steps[j], shift[j], columns[j]
        source = doubles_at(addresses[j] + 8 * top * step)
        if step == 1:
            for i in range(count):
                value = (source[i] - offset) * scale[i]
                target[i] = value if scale[i] != 0 else 0.0
        else:
            for i in range(count):
                target[i] = (source[i * step] - offset) * scale[i] if scale[i] != 0 else 0.0
    if count < _TILE_ROWS:
        columns[:, count:] = 0.0


@inlined
def _combine(tile: Floats, changed: int, combination: Floats) -> None:
    """Add z @ combination to the column `changed`, for each row z of the tile."""
    for i in range(0, _TILE_ROWS, 4 * LANES):
        at = changed * _STRIDE + i
        a, b = load(tile, at), load(tile, at + LANES)
        c, d = load(tile, at + 2 * LANES), load(tile, at + 3 * LANES)
        for j in range(len(combination)):
            if combination[j] != 0:
                factor, source = broadcast(combination[j]), j * _STRIDE + i
                a = a + factor * load(tile, source)
                b = b + factor * load(tile, source + LANES)
                c = c + factor * load(tile, source + 2 * LANES)
                d = d + factor * load(tile, source + 3 * LANES)
        store(tile, at, a)
        store(tile, at + LANES, b)
        store(tile, at + 2 * LANES, c)
        store(tile, at + 3 * LANES, d)


@inlined
def _add_products(tile: Floats, j: int, k: int, lanes: Floats, padded: int) -> None:
    """Add the products of the tile's three columns from j with its two from k to `lanes`."""
    a0 = a1 = b0 = b1 = c0 = c1 = broadcast(0.0)
    for i in range(0, _TILE_ROWS, LANES):
        left, right = j * _STRIDE + i, k * _STRIDE + i
        first, second = load(tile, right), load(tile, right + _STRIDE)
        a, b, c = load(tile, left), load(tile, left + _STRIDE), load(tile, left + 2 * _STRIDE)
        a0, a1 = a0 + a * first, a1 + a * second
        b0, b1 = b0 + b * first, b1 + b * second
        c0, c1 = c0 + c * first, c1 + c * second
    for row, (one, other) in enumerate(((a0, a1), (b0, b1), (c0, c1))):
        at = ((j + row) * padded + k) * LANES
        store(lanes, at, load(lanes, at) + one)
        store(lanes, at + LANES, load(lanes, at + LANES) + other)


@kernel
def add_by_level(rows: Floats, codes: Codes, by_level: Floats) -> None:
    """Add scale·row to by_level[code], for each row and its code in each category.

    A row's last entry is its scale. `codes` has a row for each category.
    """
    width = rows.shape[1]
    for category in range(len(codes)):
        for i in range(len(rows)):
            target, row = by_level[codes[category, i]], rows[i]
            row_scale = row[width - 1]
            for j in range(width):
                target[j] += row_scale * row[j]


@kernel
def add_pairs(first: Codes, second: Codes, scale: Floats, table: Floats) -> None:
    """Add each row's weight, scale², to table[first, second] at its levels of two categories."""
    for i in range(len(scale)):
        table[first[i], second[i]] += scale[i] * scale[i]
