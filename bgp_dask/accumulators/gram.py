"""The Gram matrix of a least-squares problem, in a read that also finds its categories' levels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..data.levels import LevelCounts
from ..engine.layout import dense_memory
from ..formula.spec import Spec
from ..linalg.pilot import Pilot
from ..linalg.products import GramSums
from .gram_builder import GramBuilder

_ROUNDING = 1e-10
"""Two orders of summing the same rows differ by less than this share of the columns' lengths."""


class GramTotal(NamedTuple):
    """The products of [numbers, outcomes, 1] in a pilot's coordinates, and of the dummies."""

    sums: GramSums
    levels: LevelCounts
    """The lone categories' levels, in the order that the sums have them."""
    column_sums: Floats


@dataclass(frozen=True, eq=False)
class Gram(Accumulator[tuple[GramBuilder, LevelCounts], GramTotal]):
    """Sums the Gram matrix of a spec's columns. Its lone categories need no levels beforehand."""

    spec: Spec
    pilot: Pilot
    label: str
    stage, in_place = "summing", True

    def memory(self) -> int:
        return dense_memory(len(self.pilot.shift) + 1)

    def start(self, position: int) -> tuple[GramBuilder, LevelCounts]:
        texts = [text for text, _ in self.spec.lone_categories]
        builder = GramBuilder(self.pilot.shift, len(texts), self.pilot)
        return builder, LevelCounts.of(self.label, texts)

    def add(self, state: tuple[GramBuilder, LevelCounts], batch: Batch) -> None:
        builder, levels = state
        if codes := levels.add(batch):
            builder.make_room(levels.sizes)
        builder.add([batch.numbers, batch.outcomes], batch.scale, codes)
        batch.require_finite(builder.column_sums)

    def finish(self, state: tuple[GramBuilder, LevelCounts]) -> GramTotal:
        builder, levels = state
        return GramTotal(builder.total(), levels, builder.column_sums)

    def merge(self, earlier: GramTotal, later: GramTotal) -> GramTotal:
        one, other, levels = _aligned(earlier, later)
        return GramTotal(one + other, levels, earlier.column_sums + later.column_sums)

    def agrees(self, total: GramTotal, again: GramTotal) -> bool:
        one, other = (sums.with_dummies()[0] for sums in _aligned(total, again)[:2])
        lengths = np.sqrt(one.diagonal())
        return not (np.abs(one - other) > _ROUNDING * lengths * lengths[:, None]).any()


def columns_among(spec: Spec, levels: LevelCounts, dummies: list[slice]) -> Indices:
    """Return where the columns [X, outcomes] are in what `GramSums.with_dummies` gave."""
    chosen = np.empty(spec.n_features, np.intp)
    chosen[spec.number_places] = np.arange(spec.n_numbers)
    for (text, reduced), own, at in zip(
        spec.lone_categories, spec.dummy_places, dummies, strict=True
    ):
        chosen[own] = at.start + levels.categories[text].codes_of(spec.labels(text, reduced))
    return np.r_[chosen, spec.n_numbers + np.arange(spec.n_outcomes)]


def _aligned(one: GramTotal, other: GramTotal) -> tuple[GramSums, GramSums, LevelCounts]:
    """Return both sums with the levels of either, in one order."""
    levels, (ours, theirs) = one.levels.joined(other.levels)
    return one.sums.recoded(ours, levels.sizes), other.sums.recoded(theirs, levels.sizes), levels
