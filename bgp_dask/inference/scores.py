"""The read at known coefficients, which finds each row's residual and sums a sandwich's meat."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..absorb.demeaning import Projection, demean, without_singletons
from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..formula.spec import Spec
from ..linalg.products import Products
from .sandwich import Covariance, ScoreBatch


@dataclass(eq=False)
class ScoreSums:
    """What `Scores` sums. All but the meat is summed only if effects are absorbed."""

    meat: Any
    within: Products
    """The products of [X, residual], with the effects taken off."""
    moments: Floats
    """Σw, Σw·y and Σw·y², where y has only its shift taken off."""
    rows: int = 0
    """The rows that are not singletons."""


@dataclass(frozen=True, eq=False)
class Scores(Accumulator[ScoreSums, ScoreSums]):
    """Finds the residuals Z @ to_residuals of the rows Z = [X − shift, outcomes − shift, 1].

    Any absorbed effects are first taken off Z. The scores then go to the covariance, if any.
    """

    spec: Spec
    shift: Floats
    to_residuals: Floats
    """The matrix that turns a row of Z into its residuals: −coefficients over an identity."""
    covariance: Covariance[Any] | None
    effects: Sequence[Projection] = ()
    by_qr: bool = False
    """Whether `ScoreSums.within` is kept as an R factor."""
    stage = "scoring"

    @property
    def width(self) -> int:
        return self.spec.width

    @property
    def grows(self) -> bool:
        return bool(self.effects or (self.covariance and self.covariance.grows))

    def memory(self) -> int:
        effects = sum(each.index.nbytes + 2 * each.by_level.nbytes for each in self.effects)
        return effects + 6 * 8 * self.width**2

    def describe_size(self, state: ScoreSums) -> str:
        return self.covariance.describe_size(state.meat) if self.covariance else "the columns"

    def start(self, position: int) -> ScoreSums:
        within = Products.blank(self.width * bool(self.effects), self.by_qr)
        return ScoreSums(self.covariance and self.covariance.start(), within, np.zeros(3))

    def add(self, state: ScoreSums, batch: Batch) -> None:
        batch, codes = without_singletons(batch, self.effects)
        if not batch.rows:
            return
        z = batch.design()
        z -= np.r_[self.shift, [0.0] * self.spec.intercept]
        if self.effects:
            y, weights = z[:, -1].copy(), batch.scale if batch.weights is None else batch.weights
            state.moments += [weights.sum(), weights @ y, (weights * y) @ y]
            state.rows += batch.rows
            demean(z, codes, self.effects)
        if batch.weights is not None:
            z *= batch.scale[:, None]
        residuals = z @ self.to_residuals
        if self.effects:
            z[:, -1:] = residuals
            state.within.add(z)
        if self.covariance:
            self.covariance.add(state.meat, ScoreBatch(batch, z, residuals, codes))

    def merge(self, earlier: ScoreSums, later: ScoreSums) -> ScoreSums:
        return ScoreSums(
            self.covariance and self.covariance.merge(earlier.meat, later.meat),
            earlier.within + later.within,
            earlier.moments + later.moments,
            earlier.rows + later.rows,
        )
