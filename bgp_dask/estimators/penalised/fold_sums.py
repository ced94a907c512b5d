"""The one read of a penalty path: each fold's Gram matrix, with lone categories as codes."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ...accumulators.medians import middle_values
from ...accumulators.tables import with_room
from ...arrays import Codes, Floats, Indices
from ...data.batch import Batch
from ...data.dataset import Budget, ModelPass
from ...data.levels import LevelCounts
from ...formula.spec import Model
from ...formula.terms import Coded
from ...kernels.compiled import readonly
from ...kernels.folds import scatter_rows, take_places
from ...kernels.gram import add_by_level, add_pairs
from .folds import Dealt, Labelled, require_few_folds
from .moments import FoldSums

_SHIFT_ROWS = 63
_BUFFER_VALUES, _MIN_BUFFER_ROWS, _MAX_BUFFER_ROWS = 2**18, 2**10, 2**12


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns that are summed: [blocks, other terms, response, ones], and then dummies."""

    model: Model

    @cached_property
    def categories(self) -> tuple[str, ...]:
        return tuple(p[0][0] for p in self.model.products if self.model.is_lone_category(p))

    @cached_property
    def _blocks(self) -> tuple[Coded, ...]:
        """These are read where they lie."""
        alone = (p for p in self.model.products if len(p) == 1 and not p[0][1])
        return tuple(p for p in alone if self.model.factors[p[0][0]].labels)

    @cached_property
    def _others(self) -> Model:
        formed = (p for p in self.model.products if not self.model.is_lone_category(p))
        return replace(self.model, products=tuple(p for p in formed if p not in self._blocks))

    @cached_property
    def _numbers(self) -> Model:
        return replace(self.model, products=self._blocks + self._others.products)

    @property
    def width(self) -> int:
        return sum(self._numbers.widths) + 2

    def parts(self, batch: Batch) -> list[Floats]:
        blocks = [cast(Floats, batch.values[text]) for ((text, _),) in self._blocks]
        others = replace(batch, model=self._others).matrix([batch.y, np.ones(batch.rows)])
        return [readonly(each.reshape(batch.rows, -1), np.float64) for each in (*blocks, others)]

    def chosen(self, model: Model, counts: LevelCounts) -> Indices:
        """Where the features and the response are, once the model has its levels."""
        edges = itertools.pairwise(itertools.accumulate(self._numbers.widths, initial=0))
        places = {p: np.arange(*e) for p, e in zip(self._numbers.products, edges, strict=True)}
        left = self.width
        for product in (p for p in model.products if p not in places):
            ((text, reduced),) = product
            places[product] = left + counts.places(text, map(str, model.labels(text, reduced)))
            left += len(counts.levels[text])
        return np.concatenate([*(places[p] for p in model.products), [self.width - 2]])


@dataclass(frozen=True, eq=False)
class Folded:
    folds: dict[str, FoldSums]
    """By label, of those that have rows."""
    counts: LevelCounts
    """It has the levels in the order that all the folds use."""

    def __sizeof__(self) -> int:
        width = max((len(each.gram) for each in self.folds.values()), default=0)
        return len(self.folds) * _fold_bytes(width, _sizes(self.counts))


@dataclass(frozen=True, eq=False)
class FoldGrams(ModelPass[Folded]):
    stage = "summing"
    layout: Layout
    dealer: Dealt | Labelled
    blank: LevelCounts

    def memory(self) -> int:
        return 3 * 8 * self.layout.width**2

    def compute(self, batches: Iterator[Batch], budget: Budget) -> Folded:
        dealer, counts = self.dealer.fresh(), self.blank.fresh()
        buffers = _Buffers(self.layout.width, len(counts.names))
        for batch in batches:
            folds = dealer.codes(batch)
            codes = counts.coded({t: batch.labels(t) for t in counts.names}, batch.rows, None)
            self._require_room(len(dealer), counts, budget)
            buffers.make_room(len(dealer), _sizes(counts))
            buffers.add(self.layout.parts(batch), batch.weights, folds, codes)
        labels = dealer.labels()
        return Folded({labels[fold]: sums for fold, sums in buffers.totals()}, counts)

    def merge(self, earlier: Folded, later: Folded, budget: Budget) -> Folded:
        counts, folds = earlier.counts.fresh(), dict[str, FoldSums]()
        counts.extend(earlier.counts)
        counts.extend(later.counts)
        require_few_folds(self.layout.model, count := len(earlier.folds | later.folds))
        self._require_room(count, counts, budget)
        for part in (earlier, later):
            places = [counts.places(t, part.counts.levels.get(t, ())) for t in counts.names]
            for label, own in part.folds.items():
                own = own.recoded(places, _sizes(counts))
                folds[label] = folds[label] + own if label in folds else own
        return Folded(folds, counts)

    def _require_room(self, folds: int, counts: LevelCounts, budget: Budget) -> None:
        width, sizes = self.layout.width, _sizes(counts)
        each = _fold_bytes(width, sizes) + 8 * _buffer_rows(width) * width // 3
        levels = f" and {sum(sizes):,} levels" * bool(sizes)
        budget.require(folds * each, f"{folds} folds of {width:,} columns{levels}")


def _sizes(counts: LevelCounts) -> list[int]:
    return [len(counts.levels.get(text, ())) for text in counts.names]


def _fold_bytes(width: int, sizes: Sequence[int]) -> int:
    pairs = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2
    return 8 * (width * (width + sum(sizes)) + pairs)


def _buffer_rows(width: int) -> int:
    return max(_MIN_BUFFER_ROWS, min(_MAX_BUFFER_ROWS, _BUFFER_VALUES // width))


class _Buffers:
    """Each fold's rows gather in a buffer that is tall enough for BLAS to reach its speed."""

    def __init__(self, width: int, categories: int) -> None:
        self._height, self._square = _buffer_rows(width), np.empty((width, width))
        self._rows, self._shifts = np.empty((0, self._height, width)), np.empty((0, width))
        self._codes = np.empty((categories, 0, self._height), np.int32)
        self._filled = np.zeros(0, np.intp)
        self._sums: dict[int, FoldSums] = {}
        self._sizes: list[int] = []

    def make_room(self, folds: int, sizes: list[int]) -> None:
        self._sizes = sizes
        if folds > len(self._filled):
            for fold in np.flatnonzero(self._filled).tolist():
                self._flush(fold)
            self._rows = np.empty((folds, *self._rows.shape[1:]))
            self._codes = np.empty((len(sizes), folds, self._height), np.int32)
            self._shifts, self._filled = with_room(self._shifts, folds), np.zeros(folds, np.intp)

    def add(
        self, parts: list[Floats], weights: Floats | None, folds: Codes, codes: list[Codes]
    ) -> None:
        if len(self._sums) < len(self._filled):
            for fold in set(np.unique(folds).tolist()) - self._sums.keys():
                self._start(fold, np.flatnonzero(folds == fold), parts, weights)
        scale = np.ones(len(folds)) if weights is None else np.sqrt(weights)
        places, top = np.empty(len(folds), np.intp), 0
        while top < len(folds):
            count = take_places(folds[top:], self._filled, self._height, places[top:])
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
        sizes = self._sizes
        for fold in [*self._sums]:
            self._flush(fold)
            sums = self._sums.pop(fold)
            by_level = [t[:size, :-1].copy() for t, size in zip(sums.by_level, sizes, strict=True)]
            pairs = {(a, b): t[: sizes[a], : sizes[b]].copy() for (a, b), t in sums.pairs.items()}
            yield fold, replace(sums, by_level=by_level, pairs=pairs)

    def _start(self, fold: int, rows: Indices, parts: list[Floats], weights: Floats | None) -> None:
        """The shift must be near the weighted mean, so light rows have no say in it."""
        if weights is not None:
            rows = rows[2 * weights[rows] >= weights[rows].max()]
        shift = middle_values(np.hstack([part[rows[:_SHIFT_ROWS]] for part in parts]))
        shift[-1], categories = 0.0, range(len(self._codes))
        by_level = [np.zeros((0, len(shift) + 1)) for _ in categories]
        pairs = {pair: np.zeros((0, 0)) for pair in itertools.combinations(categories, 2)}
        self._shifts[fold] = shift
        self._sums[fold] = FoldSums(0, shift, np.zeros_like(self._square), by_level, pairs)

    def _flush(self, fold: int) -> None:
        count, sums, sizes = int(self._filled[fold]), self._sums[fold], self._sizes
        rows, codes = self._rows[fold, :count], self._codes[:, fold, :count].copy()
        np.add(sums.gram, np.matmul(rows.T, rows, out=self._square), out=sums.gram)
        for i, size in enumerate(sizes):
            sums.by_level[i] = with_room(sums.by_level[i], size)
            add_by_level(rows, codes[i : i + 1], sums.by_level[i])
        scale = rows[:, -1].copy()
        for a, b in sums.pairs:
            sums.pairs[a, b] = with_room(sums.pairs[a, b], sizes[a], sizes[b])
            add_pairs(codes[a], codes[b], scale, sums.pairs[a, b])
        self._filled[fold], self._sums[fold] = 0, replace(sums, rows=sums.rows + count)
