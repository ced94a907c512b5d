"""The first read for absorbed effects: their levels, DᵀWD, DᵀWZ and ZᵀWZ.

D holds every effect's dummies, Z = [X, y, 1] less a shift, and W the weights.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ..accumulators.gram_builder import GramBuilder
from ..accumulators.sample import SHIFT_ROWS, middle_values
from ..accumulators.tables import PairTable, added_by_level
from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..data.keys import KeyIndex
from ..data.numbers import Numbers
from ..formula.spec import Spec
from ..linalg.products import GramSums


@dataclass(eq=False)
class LevelSums:
    """The sums by level of each absorbed effect, and by pair of levels of each two."""

    shift: Floats | None
    """The typical values that were taken off Z's columns. None until there is a row."""
    gram: Floats
    indexes: list[KeyIndex]
    by_level: list[Floats]
    """For each effect, a row for each level: the weighted sums of Z, and then the row count."""
    pairs: dict[tuple[int, int], PairTable]

    def shape(self, pair: tuple[int, int]) -> tuple[int, int]:
        """Return how many levels two effects have."""
        return len(self.indexes[pair[0]]), len(self.indexes[pair[1]])

    def describe(self, spec: Spec) -> str:
        """Say how many levels each effect has."""
        named = zip(self.indexes, spec.effects, strict=True)
        return ", ".join(f"{len(index):,} levels of {effect.name}" for index, effect in named)


_State = tuple[LevelSums, GramBuilder]


@dataclass(frozen=True, eq=False)
class EffectSums(Accumulator[_State, LevelSums]):
    """Finds the levels of a spec's absorbed effects, and sums its columns by them."""

    spec: Spec
    weighted: bool
    stage = "summing"

    @property
    def width(self) -> int:
        return self.spec.width + 1

    @property
    def grows(self) -> bool:
        return True

    def memory(self) -> int:
        return 3 * 8 * self.width**2

    def describe_size(self, state: _State | LevelSums) -> str:
        sums = state if isinstance(state, LevelSums) else state[0]
        pairs = " and their pairs" * bool(sums.pairs)
        return f"{sums.describe(self.spec)}{pairs} so far, by {self.width} columns,"

    def start(self, position: int) -> _State:
        effects, builder = self.spec.effects, GramBuilder(np.zeros(self.width - 1))
        indexes = [KeyIndex(len(effect.parts)) for effect in effects]
        by_level = [np.zeros((0, self.width + 1)) for _ in effects]
        pairs = {
            p: PairTable(self.weighted) for p in itertools.combinations(range(len(effects)), 2)
        }
        return LevelSums(None, builder.total().gram, indexes, by_level, pairs), builder

    def add(self, state: _State, batch: Batch) -> None:
        sums, builder = state
        z, ones = batch.design(with_ones=True), np.ones(batch.rows)
        if sums.shift is None:  # each task finds its own
            sums.shift = np.r_[middle_values(z[:SHIFT_ROWS, :-1]), 0.0]
        z -= sums.shift
        builder.add([Numbers([z[:, :-1]], batch.rows)], batch.scale)
        weights, codes = ones if batch.weights is None else batch.weights, []
        for j, (index, effect) in enumerate(zip(sums.indexes, self.spec.effects, strict=True)):
            codes.append(index.codes(batch.keys(effect), grow=True))
            sums.by_level[j] = added_by_level(sums.by_level[j], len(index), codes[j], z, weights)
        values = ones[:, None] if batch.weights is None else np.column_stack([ones, weights])
        for (a, b), table in sums.pairs.items():
            table.add(codes[a], codes[b], values, sums.shape((a, b)))

    def finish(self, state: _State) -> LevelSums:
        sums, builder = state
        sums.gram = builder.total().gram
        sums.by_level = [t[: len(i)] for t, i in zip(sums.by_level, sums.indexes, strict=True)]
        return sums

    def merge(self, earlier: LevelSums, later: LevelSums) -> LevelSums:
        if earlier.shift is None or later.shift is None:
            return later if earlier.shift is None else earlier
        step = later.shift - earlier.shift  # the later sums are moved to the earlier shift
        joins = zip(earlier.indexes, later.indexes, strict=True)
        indexes, codes = zip(*(ours.joined(theirs) for ours, theirs in joins), strict=True)
        gram = earlier.gram + GramSums(later.gram, [], {}).shifted(step).gram
        sums = LevelSums(earlier.shift, gram, [*indexes], [], {})
        for j, (ours, theirs) in enumerate(zip(earlier.by_level, later.by_level, strict=True)):
            table = np.zeros((len(indexes[j]), ours.shape[1]))
            table[codes[j]] = theirs + np.outer(theirs[:, -2], np.r_[step, 0.0])
            table[: len(ours)] += ours
            sums.by_level.append(table)
        for (a, b), own in earlier.pairs.items():
            sums.pairs[a, b] = own.joined(later.pairs[a, b], codes[a], codes[b], sums.shape((a, b)))
        return sums
