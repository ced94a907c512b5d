"""A Newton step is a weighted least-squares fit, so the passes for those can take it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ...arrays import Codes, Floats
from ...data.batch import Batch
from ...data.dataset import Budget, ModelPass
from ...data.keys import LevelIndex
from ...inference.scores import data_changed
from ...kernels.groups import ABSENT
from .design import Layout
from .deviance import Tally
from .irls import WHOLE
from .likelihood import Outcomes

T = TypeVar("T")
ALIVE, ALL_ZERO, SINGLETON = range(3)
_MIN_WEIGHT = 1e-300
_MAX_RESIDUAL = 1e12


@dataclass(frozen=True, eq=False)
class Effect:
    index: LevelIndex
    fates: Codes
    """Of each level: ALIVE, or why its rows are left out."""
    places: slice
    """Of its levels among the unknowns."""


@dataclass(frozen=True, eq=False)
class Worked(Generic[T]):
    value: T
    tally: Tally
    left_out: Counter[int]
    """Rows, by their fate."""
    ranges: Floats

    def __sizeof__(self) -> int:
        return self.value.__sizeof__()


@dataclass(frozen=True, eq=False)
class Working(ModelPass[Worked[T]]):
    """Gives `inner` the information as weights, and the working residuals as the response."""

    stage = "iterating"
    inner: ModelPass[T]
    layout: Layout
    x: Floats
    """The layout's unknowns, and then the effects'."""
    effects: Sequence[Effect] = ()
    move: Floats | None = None
    shares: tuple[float, ...] = WHOLE
    means: Floats | None = None
    """For a first read, with x at 0: each level's mean outcome, near which its rows start."""

    def memory(self) -> int:
        return self.inner.memory() + sum(e.index.nbytes for e in self.effects) + 3 * self.x.nbytes

    def compute(self, batches: Iterator[Batch], budget: Budget) -> Worked[T]:
        outcomes = None if self.means is None else Outcomes(self.layout.model.family)
        tally, left_out = Tally.blank(self.shares, outcomes), Counter[int]()
        ranges = np.zeros(self.layout.unknowns)
        kept = surviving(batches, self.effects, left_out)
        value = self.inner.compute((self._working(*each, tally, ranges) for each in kept), budget)
        return Worked(value, tally, left_out, ranges)

    def merge(self, earlier: Worked[T], later: Worked[T], budget: Budget) -> Worked[T]:
        return Worked(
            self.inner.merge(earlier.value, later.value, budget),
            earlier.tally + later.tally,
            earlier.left_out + later.left_out,
            np.maximum(earlier.ranges, later.ranges),
        )

    def _working(self, batch: Batch, codes: list[Codes], tally: Tally, ranges: Floats) -> Batch:
        layout, columns = self.layout, self.layout.columns(batch)
        np.maximum(ranges, layout.ranges(columns), out=ranges)

        def of_levels(x: Floats) -> list[Floats]:
            return [x[e.places].take(own) for e, own in zip(self.effects, codes, strict=True)]

        def times(x: Floats) -> Floats:
            return sum(of_levels(x), layout.times(columns, x))

        start: Floats | float
        if self.means is None:
            eta, start = times(self.x), 0.0
        else:
            near = (batch.y + np.min(of_levels(self.means), axis=0)) / 2
            start = eta = np.log(near) - batch.offset
        scores, weights, _ = tally.add(batch, eta, None if self.move is None else times(self.move))
        # Their product must stay the score, even where the information has vanished.
        weights = np.maximum(weights, np.abs(scores) / _MAX_RESIDUAL + _MIN_WEIGHT)
        return batch.with_response(start + scores / weights, weights)


def surviving(
    batches: Iterator[Batch], effects: Sequence[Effect], left_out: Counter[int]
) -> Iterator[tuple[Batch, list[Codes]]]:
    """The rows whose levels are all alive, with those levels."""
    for batch in batches:
        pairs = zip(effects, batch.model.effects, strict=False)
        codes = [effect.index.codes(batch.keys(grouping)) for effect, grouping in pairs]
        if any(own.min() == ABSENT for own in codes):
            raise data_changed()
        fates = np.array([e.fates.take(own) for e, own in zip(effects, codes, strict=True)])
        if fates.any():
            alive, zero = ~fates.any(axis=0), (fates == ALL_ZERO).any(axis=0) & (batch.y == 0)
            left_out[ALL_ZERO] += int(np.count_nonzero(zero))
            left_out[SINGLETON] += int(np.count_nonzero(~alive & ~zero))
            batch, codes = batch.only(np.asarray(alive)), [own[alive] for own in codes]
        if batch.rows:
            yield batch, codes


@dataclass(frozen=True, eq=False)
class Totalling(ModelPass[T]):
    """Gives `inner` the surviving rows, with their outcomes as weights."""

    stage = "summing"
    inner: ModelPass[T]
    effects: Sequence[Effect]

    def memory(self) -> int:
        return self.inner.memory() + sum(effect.index.nbytes for effect in self.effects)

    def compute(self, batches: Iterator[Batch], budget: Budget) -> T:
        def bare(batch: Batch) -> Batch:
            return replace(batch, model=replace(batch.model, products=()), weights=batch.y)

        kept = surviving(batches, self.effects, Counter())
        return self.inner.compute((bare(batch) for batch, _ in kept), budget)

    def merge(self, earlier: T, later: T, budget: Budget) -> T:
        return self.inner.merge(earlier, later, budget)
