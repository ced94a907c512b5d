"""The estimated values of absorbed effects, and what they add to a prediction."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..arrays import Codes, Floats
from ..data.batch import Batch
from ..data.keys import KeyIndex, as_labels
from ..data.numbers import computed_once
from ..kernels.prediction import add_by_code
from ..sources.chunks import Labels, Values
from ..sources.columns import NUMBER


@dataclass(frozen=True, eq=False)
class FixedEffect:
    """One absorbed effect, with a value for each of its levels."""

    levels: list[Values]
    """The levels' values, in sorted order, with an array for each of the effect's columns."""
    values: Floats
    """What each level adds to the prediction at the regressors' shift."""


@dataclass(frozen=True, eq=False)
class Connection:
    """The sets of two effects' levels that rows connect. Only within a set is their sum known."""

    effects: tuple[int, int]
    sets: tuple[Codes, Codes]
    """For each of the two effects, the set that each of its levels is in."""


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """The estimated values of all of a fit's absorbed effects, which a prediction adds on."""

    effects: tuple[FixedEffect, ...] = ()
    connections: tuple[Connection, ...] = ()
    """The connections between two effects whose levels fall into more than one set."""

    @computed_once
    def indexes(self) -> list[KeyIndex]:
        """For each effect, the coder that gives a level its place among the `values`."""
        return [KeyIndex.of(effect.levels) for effect in self.effects]

    def add_to(self, total: Floats, batch: Batch, unknown: Counter[str]) -> None:
        """Add each row's effects to its total. Rows that become NaN are counted in `unknown`."""
        groupings, codes = batch.spec.effects, []
        for grouping, effect, index in zip(groupings, self.effects, self.indexes, strict=True):
            # An array has no levels, so what was read as text in the fit may be numbers here.
            pairs = zip(batch.keys(grouping), effect.levels, strict=True)
            keys = [as_labels(v, NUMBER) if isinstance(own, Labels) else v for v, own in pairs]
            codes.append(found := index.codes(keys))
            problem = (
                f"levels of {grouping.name} that the fit has not seen, or saw only in singletons"
            )
            unknown[problem] += add_by_code(total, found, effect.values, np.nan)
        for connection in self.connections:
            (a, b), (ours, theirs) = connection.effects, connection.sets
            apart = (ours[codes[a]] != theirs[codes[b]]) & ~np.isnan(total)
            total[apart] = np.nan
            problem = f"levels of {groupings[a].name} and {groupings[b].name} that no rows connect"
            unknown[problem] += int(np.count_nonzero(apart))
