"""The one read of a penalty path, which sums the Gram matrix of each fold."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...accumulators.gram_builder import GramBuilder
from ...accumulators.sample import SHIFT_ROWS, middle_values
from ...accumulators.tables import with_room
from ...arrays import Codes, Floats, Indices
from ...data.accumulator import Accumulator
from ...data.batch import Batch
from ...data.levels import LevelCounts
from ...data.tasks import require_room
from ...formula.spec import Spec
from ...kernels.compiled import readonly
from ...kernels.folds import reserve_rows, scatter_rows
from .folds import LabelledFolds, RandomFolds, require_few_folds
from .moments import FoldSums

_BUFFER_VALUES, MIN_BUFFER_ROWS, MAX_BUFFER_ROWS = 2**18, 2**10, 2**12
"""A taller buffer lets BLAS reach its speed, but every fold has one."""


class FoldTotals(NamedTuple):
    """The sums of each fold that has rows, by its label."""

    folds: dict[str, FoldSums]
    levels: LevelCounts
    """The lone categories' levels, in the order that all the folds' sums have them."""


class _State(NamedTuple):
    """What one task holds as it reads: its rule for folds, its levels, and its buffered rows."""

    folds: RandomFolds | LabelledFolds
    levels: LevelCounts
    buffers: "_Buffers"


@dataclass(frozen=True, eq=False)
class FoldGrams(Accumulator[_State, FoldTotals]):
    """Sums the products of [numbers, y, 1] and the dummies in each fold, and finds the levels."""

    spec: Spec
    random_folds: RandomFolds | None
    """The folds, unless the spec has a column that labels them."""
    label: str
    room: float = math.inf
    """The memory that a thread has for the sums, which one batch may be enough to outgrow."""
    stage = "summing"

    @property
    def grows(self) -> bool:
        return True

    def memory(self) -> int:
        return 3 * 8 * self.width**2

    def describe_size(self, state: _State | FoldTotals) -> str:
        levels = f" and {sum(state.levels.sizes):,} levels" * bool(state.levels.sizes)
        return f"{len(state.folds)} folds of {self.spec.n_numbers + 2:,} columns{levels}"

    def start(self, position: int) -> _State:
        spec = self.spec
        levels = LevelCounts.of(self.label, [text for text, _ in spec.lone_categories])
        folds = LabelledFolds(spec, spec.folds) if spec.folds else self.random_folds
        assert folds is not None
        return _State(folds, levels, _Buffers(spec.n_numbers + 2, len(spec.lone_categories)))

    def add(self, state: _State, batch: Batch) -> None:
        folds, codes = state.folds.codes(batch), state.levels.add(batch)
        sizes, width = state.levels.sizes, self.spec.n_numbers + 2
        values = width * (width + sum(sizes)) + (sum(sizes) ** 2 - sum(n**2 for n in sizes)) // 2
        require_room(8 * values * len(state.folds), self.room, lambda: self.describe_size(state))
        state.buffers.make_room(len(state.folds), sizes)
        parts = batch.numbers.matrix(), np.column_stack([batch.y, np.ones(batch.rows)])
        state.buffers.add([readonly(part, np.float64) for part in parts], batch, folds, codes)

    def finish(self, state: _State) -> FoldTotals:
        labels = state.folds.labels()
        return FoldTotals({labels[i]: sums for i, sums in state.buffers.totals()}, state.levels)

    def merge(self, earlier: FoldTotals, later: FoldTotals) -> FoldTotals:
        require_few_folds(self.spec.folds, len(earlier.folds | later.folds))
        (levels, recodes), folds = earlier.levels.joined(later.levels), dict[str, FoldSums]()
        for part, codes in zip((earlier, later), recodes, strict=True):
            for label, own in part.folds.items():
                own = replace(own, sums=own.sums.recoded(codes, levels.sizes))
                folds[label] = folds[label] + own if label in folds else own
        return FoldTotals(folds, levels)


class _Buffers:
    """Sorts the rows into a buffer for each fold, and multiplies each buffer out as it fills."""

    def __init__(self, width: int, categories: int) -> None:
        self._height = max(MIN_BUFFER_ROWS, min(MAX_BUFFER_ROWS, _BUFFER_VALUES // width))
        self._rows, self._shifts = np.empty((0, self._height, width)), np.empty((0, width))
        self._codes = np.empty((categories, 0, self._height), np.int32)
        self._filled, self._counts = np.zeros((2, 0), np.intp)
        self._builders: dict[int, GramBuilder] = {}
        self._sizes: list[int] = []

    @property
    def nbytes(self) -> int:
        sums = sum(builder.nbytes for builder in self._builders.values())
        return sums + self._rows.nbytes + self._codes.nbytes

    def make_room(self, folds: int, sizes: list[int]) -> None:
        """Grow to hold this many folds, and note how many levels each category has."""
        self._sizes = sizes
        if folds > len(self._filled):
            for fold in np.flatnonzero(self._filled).tolist():
                self._flush(fold)
            self._rows = np.empty((folds, *self._rows.shape[1:]))
            self._codes = np.empty((len(sizes), folds, self._height), np.int32)
            self._shifts = with_room(self._shifts, folds)
            self._counts = with_room(self._counts, folds)
            self._filled = np.zeros(folds, np.intp)

    def add(self, parts: list[Floats], batch: Batch, folds: Codes, codes: list[Codes]) -> None:
        """Copy each row to its fold's buffer, and sum any buffer that fills."""
        if len(self._builders) < len(self._filled):
            for fold in set(np.unique(folds).tolist()) - self._builders.keys():
                self._start(fold, np.flatnonzero(folds == fold), parts, batch.weights)
        places, top, scale = np.empty(len(folds), np.intp), 0, batch.scale
        while top < len(folds):
            count = reserve_rows(folds[top:], self._filled, self._height, places[top:])
            some, column = slice(top, top + count), 0
            where = folds[some], places[some]
            for part in parts:
                scatter_rows(part[some], scale[some], *where, self._shifts, column, self._rows)
                column += part.shape[1]
            for held, own in zip(self._codes, codes, strict=True):
                held[where] = own[some]
            for fold in np.flatnonzero(self._filled == self._height).tolist():
                self._flush(fold)
            top += count

    def totals(self) -> Iterator[tuple[int, FoldSums]]:
        """Sum the rows that are left, and yield each fold's number and sums."""
        for fold in [*self._builders]:
            self._flush(fold)
            sums = self._builders.pop(fold).total()
            yield fold, FoldSums(int(self._counts[fold]), self._shifts[fold].copy(), sums)

    def _start(self, fold: int, rows: Indices, parts: list[Floats], weights: Floats | None) -> None:
        # The shift must be near the weighted mean, so light rows have no say in it.
        if weights is not None:
            rows = rows[2 * weights[rows] >= weights[rows].max()]
        shift = middle_values(np.hstack([part[rows[:SHIFT_ROWS]] for part in parts]))[:-1]
        self._shifts[fold, :-1], self._builders[fold] = shift, GramBuilder(shift, len(self._codes))

    def _flush(self, fold: int) -> None:
        count, builder = int(self._filled[fold]), self._builders[fold]
        builder.make_room(self._sizes)
        builder.add_formed(self._rows[fold, :count], [*self._codes[:, fold, :count].copy()])
        self._filled[fold], self._counts[fold] = 0, self._counts[fold] + count
