"""The Gram matrix of a design whose categories stay codes, and whose levels are yet to be found."""

import itertools
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..arrays import Codes, Floats
from ..data.frames import Frame
from ..data.levels import LevelCounts
from ..data.rows import Rows, RowStream
from ..data.selections import EncodedSelection
from ..engine.local import stop_if_cancelled
from ..engine.passes import Pass
from ..kernels.gram import TiledGram, add_by_level, add_pairs
from ..kernels.interleave import address_of
from ..kernels.shifting import shift_rows
from ..linalg.pilot import Pilot
from ..sources.base import ReadLog

MAX_TILED_WIDTH = 48
_BATCH_ROWS, _BATCH_BYTES = 2**12, 4 * 2**20
_MIN_ROOM = 64


@dataclass(frozen=True, eq=False)
class GramSums:
    """The columns are [numbers, targets, ones] in the pilot's coordinates.

    Levels are in the order of `counts.levels`, which is that of their first rows.
    """

    gram: Floats
    sums: Floats
    """Of the shifted and scaled columns themselves."""
    by_level: dict[str, Floats]
    """For each level: its dummy's product with each column, and then the dummy's sum."""
    pairs: dict[tuple[str, str], Floats]
    """The products of two categories' dummies."""
    counts: LevelCounts
    logs: list[list[ReadLog]]
    """For each partition, one for each input."""

    def __sizeof__(self) -> int:
        return sum(a.nbytes for a in (self.gram, *self.by_level.values(), *self.pairs.values()))


@dataclass(frozen=True, eq=False)
class Gram(Pass[GramSums]):
    stage = "summing"
    pilot: Pilot
    blank: LevelCounts
    categories: tuple[str, ...]

    def compute(self, rows: RowStream) -> GramSums:
        width = len(self.pilot.shift) + 1
        products = (_Tiled if width <= MAX_TILED_WIDTH else _Blas)(self.pilot)
        tables, sums = _LevelTables(self.categories, self.blank.fresh(), width), np.zeros(width)
        for batch in rows.batches(rows.stop - rows.position, in_place=isinstance(products, _Tiled)):
            stop_if_cancelled()
            products.add(batch, sums, tables.coded(batch), tables.by_level)
            batch.require_finite(sums)
        for log in rows.logs:
            log.rows = tables.counts.rows
        return GramSums(products.total(), sums, *tables.total(), tables.counts, [rows.logs])

    @staticmethod
    def merge(earlier: GramSums, later: GramSums) -> GramSums:
        counts = earlier.counts.fresh()
        counts.extend(earlier.counts)
        counts.extend(later.counts)
        sizes = {name: len(counts.levels.get(name, ())) for name in earlier.by_level}
        by_level = {name: np.zeros((size, len(earlier.gram) + 1)) for name, size in sizes.items()}
        pairs = {(a, b): np.zeros((sizes[a], sizes[b])) for a, b in earlier.pairs}
        for part in (earlier, later):
            at = {name: counts.places(name, part.counts.levels.get(name, ())) for name in sizes}
            for name, table in part.by_level.items():
                by_level[name][at[name]] += table
            for (a, b), table in part.pairs.items():
                pairs[a, b][np.ix_(at[a], at[b])] += table
        gram, sums = earlier.gram + later.gram, earlier.sums + later.sums
        return GramSums(gram, sums, by_level, pairs, counts, earlier.logs + later.logs)


class _LevelTables:
    """Each category has `room` rows of one table, which doubles as levels appear."""

    def __init__(self, names: tuple[str, ...], counts: LevelCounts, width: int) -> None:
        self._names, self.counts, self._room = names, counts, _MIN_ROOM
        self.by_level = np.zeros((len(names) * self._room, width + 1))
        self._pairs = {pair: np.zeros((1, 1)) for pair in itertools.combinations(names, 2)}

    def coded(self, batch: Rows) -> Codes:
        """For each category and row, its place in `by_level`. Adds the rows to the pairs."""
        kept = None if batch.weights is None else batch.weights != 0
        codes = dict(
            zip(self._names, self.counts.coded(batch.labels, len(batch), kept), strict=True)
        )
        sizes = self._sizes()
        while max(sizes.values(), default=0) > self._room:
            old = self.by_level.reshape(len(sizes), self._room, -1)
            self.by_level = np.hstack([old, np.zeros_like(old)]).reshape(-1, old.shape[2])
            self._room *= 2
        for (a, b), table in self._pairs.items():
            lacking = [(0, max(0, sizes[a] - len(table))), (0, max(0, sizes[b] - table.shape[1]))]
            if any(more for _, more in lacking):
                table = self._pairs[a, b] = np.pad(table, lacking)
            add_pairs(codes[a], codes[b], batch.scale, table)
        places = np.empty((len(codes), len(batch)), np.int32)
        for i, own in enumerate(codes.values()):
            np.add(own, i * self._room, out=places[i])
        return places

    def total(self) -> tuple[dict[str, Floats], dict[tuple[str, str], Floats]]:
        sizes, room = self._sizes(), self._room
        by_level = {n: self.by_level[i * room :][: sizes[n]] for i, n in enumerate(self._names)}
        return by_level, {(a, b): t[: sizes[a], : sizes[b]] for (a, b), t in self._pairs.items()}

    def _sizes(self) -> dict[str, int]:
        return {name: len(self.counts.levels.get(name, ())) for name in self._names}


class _Tiled:
    def __init__(self, pilot: Pilot) -> None:
        self._products = TiledGram(pilot.shift, *pilot.operations())

    def add(self, batch: Rows, sums: Floats, codes: Codes, by_level: Floats) -> None:
        addresses, steps = [], []
        for i, part in enumerate(batch.encoder.parts):
            if isinstance(part, EncodedSelection):
                addresses.append(part.number_addresses(cast(Frame, batch.pieces[part.input])))
                steps += [1] * len(part.indexes)
            else:
                values = batch.y if i else batch.x
                addresses.append(address_of(values) + 8 * np.arange(values.shape[1]))
                steps += [values.shape[1]] * values.shape[1]
        where = np.concatenate(addresses), np.array(steps)
        self._products.add(*where, batch.scale, sums, codes, by_level)

    def total(self) -> Floats:
        return self._products.gram


def blas_rows(width: int) -> int:
    """Rows gather in a buffer that is tall enough for BLAS to reach its speed."""
    return max(min(_BATCH_ROWS, _BATCH_BYTES // (8 * width)), 2 * width)


class _Blas:
    def __init__(self, pilot: Pilot) -> None:
        width = len(pilot.shift) + 1
        self._pilot, self._filled, self._buffer = pilot, 0, np.empty((blas_rows(width), width))
        self._gram, self._square = np.zeros((2, width, width))

    def add(self, batch: Rows, sums: Floats, codes: Codes, by_level: Floats) -> None:
        shift, split, top = self._pilot.shift, batch.x.shape[1], 0
        while top < len(batch):
            some = slice(top, min(len(batch), top + len(self._buffer) - self._filled))
            rows, scale = self._buffer[self._filled :][: some.stop - top], batch.scale[some]
            shift_rows(batch.x[some], scale, shift[:split], rows, 0, sums[:split])
            shift_rows(batch.y[some], scale, shift[split:], rows, split, sums[split:-1])
            rows[:, -1] = scale
            sums[-1] += scale.sum()
            self._pilot.apply_to(rows)
            add_by_level(rows, np.ascontiguousarray(codes[:, some]), by_level)
            top, self._filled = some.stop, self._filled + len(rows)
            if self._filled == len(self._buffer):
                self.total()

    def total(self) -> Floats:
        rows, self._filled = self._buffer[: self._filled], 0
        self._gram += np.matmul(rows.T, rows, out=self._square)
        return self._gram
