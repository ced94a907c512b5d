"""The first read for absorbed effects: their levels, DᵀD, and DᵀZ and ZᵀZ for Z = [X, y, 1]."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..accumulators.medians import middle_values
from ..accumulators.tables import PairTable, added
from ..arrays import Floats
from ..data.batch import Batch
from ..data.dataset import Budget, ModelPass
from ..data.keys import LevelIndex
from ..formula.spec import Model

_SHIFT_ROWS = 255


@dataclass(eq=False)
class LevelSums:
    shift: Floats | None
    """Typical values, which were taken off Z's columns. Each task finds its own."""
    gram: Floats
    indexes: list[LevelIndex]
    by_level: list[Floats]
    """For each effect and level: the weighted sums of Z, and then the count of rows."""
    pairs: dict[tuple[int, int], PairTable]

    def shape(self, pair: tuple[int, int]) -> tuple[int, int]:
        return len(self.indexes[pair[0]]), len(self.indexes[pair[1]])

    def __sizeof__(self) -> int:
        held = [self.gram, *self.indexes, *self.by_level, *self.pairs.values()]
        return sum(each.nbytes for each in held)  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class EffectSums(ModelPass[LevelSums]):
    stage = "summing"
    model: Model
    weighted: bool

    def memory(self) -> int:
        return 3 * 8 * (sum(self.model.widths) + 2) ** 2

    def compute(self, batches: Iterator[Batch], budget: Budget) -> LevelSums:
        effects, width = self.model.effects, sum(self.model.widths) + 2
        pairs = itertools.combinations(range(len(effects)), 2)
        sums = LevelSums(
            None,
            np.zeros((width, width)),
            [LevelIndex(len(effect.parts)) for effect in effects],
            [np.zeros((0, width + 1)) for _ in effects],
            {pair: PairTable(self.weighted) for pair in pairs},
        )
        for batch in batches:
            z = batch.matrix([batch.y, ones := np.ones(batch.rows)])
            if sums.shift is None:
                sums.shift = np.r_[middle_values(z[:_SHIFT_ROWS, :-1]), 0.0]
            z -= sums.shift
            weights = ones if batch.weights is None else batch.weights
            sums.gram += z.T @ (z if batch.weights is None else z * weights[:, None])
            codes = [
                i.codes(batch.keys(e), True) for i, e in zip(sums.indexes, effects, strict=True)
            ]
            for j, index in enumerate(sums.indexes):
                sums.by_level[j] = added(sums.by_level[j], len(index), codes[j], z, weights)
            values = ones[:, None] if batch.weights is None else np.column_stack([ones, weights])
            for (a, b), table in sums.pairs.items():
                table.add(codes[a], codes[b], values, sums.shape((a, b)))
            self._require_room(sums, budget)
        sums.by_level = [t[: len(i)] for t, i in zip(sums.by_level, sums.indexes, strict=True)]
        return sums

    def merge(self, earlier: LevelSums, later: LevelSums, budget: Budget) -> LevelSums:
        if earlier.shift is None or later.shift is None:
            return later if earlier.shift is None else earlier
        step, joins = later.shift - earlier.shift, zip(earlier.indexes, later.indexes, strict=True)
        indexes, codes = zip(*(ours.joined(theirs) for ours, theirs in joins), strict=True)
        moved = later.gram + np.outer(later.gram[:, -1], step)
        moved += np.outer(step, moved[-1])
        sums = LevelSums(earlier.shift, earlier.gram + moved, [*indexes], [], {})
        for j, (ours, theirs) in enumerate(zip(earlier.by_level, later.by_level, strict=True)):
            table = np.zeros((len(indexes[j]), ours.shape[1]))
            table[codes[j]] = theirs + np.outer(theirs[:, -2], np.r_[step, 0.0])
            table[: len(ours)] += ours
            sums.by_level.append(table)
        for (a, b), own in earlier.pairs.items():
            sums.pairs[a, b] = own.joined(later.pairs[a, b], codes[a], codes[b], sums.shape((a, b)))
        self._require_room(sums, budget)
        return sums

    def _require_room(self, sums: LevelSums, budget: Budget) -> None:
        named = zip(sums.indexes, self.model.effects, strict=True)
        sizes = ", ".join(f"{len(index):,} levels of {effect.name}" for index, effect in named)
        pairs = " and their pairs" * bool(sums.pairs)
        budget.require(sums.__sizeof__(), f"{sizes}{pairs} so far, by {len(sums.gram)} columns,")
