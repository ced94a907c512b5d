"""A GLM's rows as a weighted least-squares problem, so that its accumulators can serve a GLM.

At given coefficients, a row's working weight is its information, and its working residual is its
score divided by that. A weighted fit of those residuals is Newton's step, and its sandwich is
the GLM's.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ...arrays import Codes, Floats
from ...data.accumulator import Accumulator
from ...data.batch import Batch
from ...formula.spec import Spec
from .design import Design
from .deviance import WHOLE_MOVE, DevianceSums
from .likelihood import SaturatedLikelihood
from .usable_levels import EffectLevels, usable_rows

T = TypeVar("T")
_MIN_WEIGHT, _MAX_RESIDUAL = 1e-300, 1e12
"""Where the information vanishes, the weight is raised so that score / weight stays finite."""


@dataclass(eq=False)
class WorkingSums(Generic[T]):
    """What the inner accumulator summed, and what was found of the GLM on the way."""

    inner: T
    deviance: DevianceSums
    left_out: Counter[int]
    """The rows in levels that cannot be used, by the status of those levels."""
    max_sizes: Floats
    """The largest absolute value in each column."""


@dataclass(frozen=True, eq=False)
class WorkingResponse(Accumulator[WorkingSums[Any], WorkingSums[T]]):
    """Feeds another accumulator the working weights, and the working residuals as its response."""

    inner: Accumulator[Any, T]
    design: Design
    theta: Floats
    """The design's unknowns, and then those of any absorbed effects."""
    effects: Sequence[EffectLevels] = ()
    move: Floats | None = None
    """The change in the unknowns that ended at theta."""
    fractions: tuple[float, ...] = WHOLE_MOVE
    level_means: Floats | None = None
    """For a first read, with theta at 0: each level's mean outcome, near which its rows start."""
    stage = "iterating"

    @property
    def spec(self) -> Spec:  # type: ignore[override]
        return self.design.spec

    @property
    def width(self) -> int:
        return self.inner.width

    @property
    def grows(self) -> bool:
        return self.inner.grows

    def describe_size(self, state: WorkingSums[Any]) -> str:
        return self.inner.describe_size(state.inner)

    def memory(self) -> int:
        indexes = sum(effect.index.nbytes for effect in self.effects)
        return self.inner.memory() + indexes + 3 * self.theta.nbytes

    def start(self, position: int) -> WorkingSums[Any]:
        outcomes = None if self.level_means is None else SaturatedLikelihood(self.spec.family)
        deviance = DevianceSums.blank(self.fractions, outcomes)
        sizes = np.zeros(self.design.n_unknowns)
        return WorkingSums(self.inner.start(position), deviance, Counter(), sizes)

    def add(self, state: WorkingSums[Any], batch: Batch) -> None:
        batch, codes = usable_rows(batch, self.effects, state.left_out)
        if not batch.rows:
            return
        design, rows = self.design, self.design.rows_of(batch)
        np.maximum(state.max_sizes, design.max_sizes(rows), out=state.max_sizes)

        def times(theta: Floats) -> Floats:
            return sum(self._of_levels(theta, codes), design.times(rows, theta))

        start: Floats | float
        if self.level_means is None:
            eta, start = times(self.theta), 0.0
        else:
            near = (batch.y + np.min(self._of_levels(self.level_means, codes), axis=0)) / 2
            start = eta = np.log(near) - batch.offset
        found = state.deviance.add(batch, eta, None if self.move is None else times(self.move))
        weights = np.maximum(found.observed, np.abs(found.scores) / _MAX_RESIDUAL + _MIN_WEIGHT)
        self.inner.add(state.inner, batch.with_response(start + found.scores / weights, weights))

    def finish(self, state: WorkingSums[Any]) -> WorkingSums[T]:
        state.inner = self.inner.finish(state.inner)
        return state

    def merge(self, earlier: WorkingSums[T], later: WorkingSums[T]) -> WorkingSums[T]:
        return WorkingSums(
            self.inner.merge(earlier.inner, later.inner),
            earlier.deviance + later.deviance,
            earlier.left_out + later.left_out,
            np.maximum(earlier.max_sizes, later.max_sizes),
        )

    def _of_levels(self, theta: Floats, codes: Sequence[Codes]) -> list[Floats]:
        return [theta[e.places].take(own) for e, own in zip(self.effects, codes, strict=True)]
