"""Summing a Gram matrix with categories as codes. Every estimator that needs one uses this."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..arrays import Codes, Floats
from ..data.numbers import Numbers, pieces
from ..kernels.gram import TiledGram, add_by_level, add_pairs
from ..kernels.shifting import shift_rows
from ..linalg.pilot import Pilot
from ..linalg.products import GramSums
from .tables import with_room

MAX_TILED_WIDTH = 48
"""Up to this many columns our own kernel is faster than BLAS, which must first pack them."""
_MAX_NARROW_WIDTH, _NARROW_BUFFER_ROWS, _MIN_BUFFER_ROWS = 144, 2**12, 2**10
"""A taller buffer takes fewer calls, and a smaller one stays in cache.

With AVX-512, OpenBLAS took 15% longer for each row at 2,048 rows than at 1,024.
"""


class GramBuilder:
    """Sums zzᵀ over rows z = scale·[numbers − shift, 1], and z by the levels of some categories.

    With a pilot, the rows are first put into its coordinates.
    """

    def __init__(self, shift: Floats, categories: int = 0, pilot: Pilot | None = None) -> None:
        self._shift, self._pilot, width = shift, pilot, len(shift) + 1
        self.column_sums = np.zeros(width)
        """The sum of each column of z, before any pilot. It shows a value that is not finite."""
        self._sizes, self._edges = [0] * categories, [0] * (categories + 1)
        self._by_level = np.zeros((0, width))
        """The levels' sums, with a run of rows from each of `_edges` for each category."""
        self._pairs = {p: np.zeros((0, 0)) for p in itertools.combinations(range(categories), 2)}
        self._tiled, self._filled = None, 0
        if width <= MAX_TILED_WIDTH:
            nothing = np.empty(0, np.intp), np.empty((0, width))
            self._tiled = TiledGram(shift, *(pilot.operations() if pilot else nothing))
        self._gram = self._tiled.gram if self._tiled else np.zeros((width, width))
        self._buffer, self._square = np.empty((0, width)), np.empty((0, 0))

    @property
    def nbytes(self) -> int:
        tables = (self._gram, self._square, self._buffer, self._by_level, *self._pairs.values())
        return sum(table.nbytes for table in tables)

    def make_room(self, sizes: Sequence[int]) -> None:
        """Say how many levels each category has so far."""
        rooms, self._sizes = np.diff(self._edges), [*sizes]
        if (rooms < sizes).any():
            tables = map(with_room, np.split(self._by_level, self._edges[1:-1]), sizes)
            self._by_level = np.vstack(grown := [*tables])
            self._edges = [*itertools.accumulate(map(len, grown), initial=0)]
        for (a, b), table in self._pairs.items():
            self._pairs[a, b] = with_room(table, sizes[a], sizes[b])

    def add(self, parts: Sequence[Numbers], scale: Floats, codes: Sequence[Codes] = ()) -> None:
        """Add rows whose numbers are these parts side by side. A scale of 0 leaves a row out."""
        places = self._places(codes, scale)
        if self._tiled:
            each = (part.addresses() for part in parts)
            addresses, steps = map(np.concatenate, zip(*each, strict=True))
            self._tiled.add(addresses, steps, scale, self.column_sums, places, self._by_level)
            return
        if not len(self._buffer):
            width = len(self._gram)
            least = _NARROW_BUFFER_ROWS if width <= _MAX_NARROW_WIDTH else _MIN_BUFFER_ROWS
            self._buffer = np.empty((max(least, 2 * width), width))
        top, widest = 0, max(part.width for part in parts)
        while top < len(scale):
            room = min(len(scale) - top, len(self._buffer) - self._filled)
            count = next(pieces(room, widest)).stop
            some, rows, left = slice(top, top + count), self._buffer[self._filled :][:count], 0
            for part in parts:
                own = slice(left, left + part.width)
                values, sums = part[some].matrix(), self.column_sums[own]
                shift_rows(values, scale[some], self._shift[own], rows, left, sums)
                left = own.stop
            rows[:, -1] = scale[some]
            self.column_sums[-1] += scale[some].sum()
            if self._pilot:
                self._pilot.apply_to(rows)
            if len(places):
                add_by_level(rows, np.ascontiguousarray(places[:, some]), self._by_level)
            top, self._filled = some.stop, self._filled + count
            if self._filled == len(self._buffer):
                self._multiply_buffer()

    def add_formed(self, rows: Floats, codes: Sequence[Codes]) -> None:
        """Add rows z that the caller has already shifted and scaled."""
        add_by_level(rows, self._places(codes, rows[:, -1].copy()), self._by_level)
        self._gram += rows.T @ rows

    def total(self) -> GramSums:
        """Return the sums of all the rows so far."""
        if self._filled:
            self._multiply_buffer()
        sizes, starts = self._sizes, self._edges[:-1]
        by_level = [
            self._by_level[top:][:size].copy() for top, size in zip(starts, sizes, strict=True)
        ]
        pairs = {(a, b): t[: sizes[a], : sizes[b]].copy() for (a, b), t in self._pairs.items()}
        return GramSums(self._gram, by_level, pairs)

    def _places(self, codes: Sequence[Codes], scale: Floats) -> Codes:
        """Add the rows to the pairs, and return their rows of `_by_level` for each category."""
        if not all(self._sizes):  # no row has been kept yet, so there is no level to add to
            return np.empty((0, len(scale)), np.int32)
        for (a, b), table in self._pairs.items():
            add_pairs(codes[a], codes[b], scale, table)
        places = np.empty((len(codes), len(scale)), np.int32)
        for own, top, out in zip(codes, self._edges, places, strict=False):
            np.add(own, top, out=out)
        return places

    def _multiply_buffer(self) -> None:
        rows, self._filled = self._buffer[: self._filled], 0
        if not self._square.size:
            self._square = np.empty_like(self._gram)
        self._gram += np.matmul(rows.T, rows, out=self._square)
