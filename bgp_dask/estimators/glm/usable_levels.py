"""Finding the levels of absorbed effects that a Poisson model can be fitted to.

A level whose outcomes are all zero would have an effect of −∞, and a singleton is fitted exactly.
So the rows of both are left out.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...absorb.demeaning import effect_codes
from ...absorb.graph import surviving_levels
from ...absorb.sums import EffectSums, LevelSums
from ...arrays import Codes, Floats
from ...data.accumulator import Accumulator
from ...data.batch import Batch
from ...data.keys import KeyIndex
from ...data.reads import Steps, read
from ...errors import InputError
from ...formula.spec import Spec

USABLE, ALL_ZERO, SINGLETON = range(3)


@dataclass(frozen=True, eq=False)
class EffectLevels:
    """The levels of one absorbed effect of a GLM."""

    index: KeyIndex
    status: Codes
    """For each level, USABLE or else why its rows are left out."""
    places: slice
    """Where its levels are among the unknowns, which start with the slopes."""


def usable_rows(
    batch: Batch, effects: Sequence[EffectLevels], left_out: Counter[int]
) -> tuple[Batch, list[Codes]]:
    """Return the rows whose levels are all usable, and those levels. Count the other rows."""
    codes = effect_codes(batch, [effect.index for effect in effects])
    status = np.array([e.status.take(own) for e, own in zip(effects, codes, strict=True)])
    if not status.any():
        return batch, codes
    usable, zero = ~status.any(axis=0), (status == ALL_ZERO).any(axis=0) & (batch.y == 0)
    left_out[ALL_ZERO] += int(np.count_nonzero(zero))
    left_out[SINGLETON] += int(np.count_nonzero(~usable & ~zero))
    return batch.only(np.asarray(usable)), [own[usable] for own in codes]


def usable_levels(spec: Spec, drop_singletons: bool) -> Steps[tuple[list[EffectLevels], Floats]]:
    """Return each effect's levels, and each level's mean outcome in its place among the unknowns.

    Leaving out one level's rows can make another level unusable, which takes a new read to see.
    """
    effects, means = list[EffectLevels](), np.empty(0)
    by_level = EffectSums(replace(spec, products=()), weighted=True)
    while True:
        sums = (yield from read(_OutcomeTotals(spec, by_level, effects))).value
        if sums.shift is None:
            raise InputError(
                "Every row is a singleton, or in an absorbed level whose outcomes are all zero, so "
                "nothing is left to estimate from. Absorb something coarser."
            )
        if not effects:
            edges = [*itertools.accumulate(map(len, sums.indexes), initial=spec.n_features)]
            pairs = zip(sums.indexes, itertools.pairwise(edges), strict=True)
            effects = [EffectLevels(i, np.zeros(len(i), np.int32), slice(*at)) for i, at in pairs]
            means = np.zeros(edges[-1])
        counts = [table[:, -1] for table in sums.by_level]
        has_rows = [np.ones(len(own), bool) for own in counts]
        if drop_singletons:
            links = {pair: own.matrices(sums.shape(pair))[0] for pair, own in sums.pairs.items()}
            has_rows = surviving_levels(counts, links)
        earlier, effects, has_changed = effects, [], False
        # A level's weight is the sum of its outcomes, and the last column counts its rows.
        for effect, index, table, own in zip(
            earlier, sums.indexes, sums.by_level, has_rows, strict=True
        ):
            codes, status = effect.index.codes(index.levels()), effect.status.copy()
            status[codes] = np.where(table[:, -2] == 0, ALL_ZERO, np.where(own, USABLE, SINGLETON))
            means[effect.places][codes] = table[:, -2] / table[:, -1]
            effects.append(replace(effect, status=status))
            has_changed |= bool(status[codes].any())
        if not has_changed:
            return effects, means


@dataclass(frozen=True, eq=False)
class _OutcomeTotals(Accumulator[Any, LevelSums]):
    """Sums the outcomes of the usable rows by level, by giving them to `inner` as its weights."""

    spec: Spec
    inner: EffectSums
    effects: Sequence[EffectLevels]
    stage = "summing"

    @property
    def grows(self) -> bool:
        return True

    def describe_size(self, state: Any) -> str:
        return self.inner.describe_size(state)

    def memory(self) -> int:
        return self.inner.memory() + sum(effect.index.nbytes for effect in self.effects)

    def start(self, position: int) -> Any:
        return self.inner.start(position)

    def add(self, state: Any, batch: Batch) -> None:
        if (batch := usable_rows(batch, self.effects, Counter())[0]).rows:
            self.inner.add(state, replace(batch, spec=self.inner.spec, weights=batch.y))

    def finish(self, state: Any) -> LevelSums:
        return self.inner.finish(state)

    def merge(self, earlier: LevelSums, later: LevelSums) -> LevelSums:
        return self.inner.merge(earlier, later)
