"""What a spec must learn from the rows before a fit: levels, and summaries for its transforms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..data.levels import LevelCounts
from ..formula.spec import Spec
from ..formula.transforms import Summary

Summaries = dict[str, tuple[Summary, ...]]
"""The moments or ranks that each transform wants of its argument, by the transform's text."""


@dataclass(frozen=True, eq=False)
class LevelCounter(Accumulator[LevelCounts, LevelCounts]):
    """Counts the levels that a spec's categories, and any text response, have in the kept rows."""

    spec: Spec
    label: str
    skips_ids: bool = False
    stage, in_place = "surveying", True

    def start(self, position: int) -> LevelCounts:
        return LevelCounts.of(self.label, self.spec.needing_levels, self.skips_ids)

    def add(self, state: LevelCounts, batch: Batch) -> None:
        state.add(batch)

    def merge(self, earlier: LevelCounts, later: LevelCounts) -> LevelCounts:
        return earlier.joined(later)[0]


@dataclass(frozen=True, eq=False)
class TransformSummaries(Accumulator[Summaries, Summaries]):
    """Adds the kept values of each transform's argument to the summaries that it wants."""

    spec: Spec
    wanted: Summaries
    arguments: Mapping[str, str]
    """The text of the expression that each transform is applied to."""
    stage = "surveying"

    def start(self, position: int) -> Summaries:
        return dict(self.wanted)

    def add(self, state: Summaries, batch: Batch) -> None:
        values = {text: cast(Floats, batch.values[self.arguments[text]]) for text in state}
        more = {text: tuple(each.of(values[text]) for each in own) for text, own in state.items()}
        state |= self.merge(state, more)

    def merge(self, earlier: Summaries, later: Summaries) -> Summaries:
        return {
            text: tuple(a + b for a, b in zip(own, later[text], strict=True))  # type: ignore[operator]
            for text, own in earlier.items()
        }
