"""What every read of a GLM sums up, whatever else it does with the rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...data.batch import Batch
from .likelihood import Outcomes


class Derivatives(NamedTuple):
    """Of each row's log-likelihood in its linear predictor η."""

    scores: Floats
    observed: Floats
    expected: Floats


@dataclass(eq=False)
class Tally:
    shares: tuple[float, ...]
    """Of the move that led here. The last is 1."""
    deviances: Floats
    outcomes: Outcomes | None
    pearson: float = 0.0
    outward: float = 0.0
    other: float = 0.0
    """These two are as in `Point`."""
    rows: int = 0
    weighted_total: float = 0.0
    """Of the response, which shows if the data has changed."""

    @classmethod
    def blank(cls, shares: tuple[float, ...], outcomes: Outcomes | None = None) -> "Tally":
        return cls(shares, np.zeros(len(shares)), outcomes)

    def add(self, batch: Batch, eta: Floats, move: Floats | None) -> Derivatives:
        """`eta` is without any offset."""
        model, y, out = batch.model, batch.y, np.empty((3, batch.rows))
        weights = np.ones(batch.rows) if batch.weights is None else batch.weights
        if model.offset:
            eta = eta + batch.offset
        for i, share in enumerate(self.shares):
            at = eta if share == 1 or move is None else eta - (1 - share) * move
            deviance, pearson = model.family.derivatives(at, y, weights, out)
            self.deviances[i] += deviance
        if move is not None:
            outward, other = model.family.pushes(move, y)
            self.outward, self.other = max(self.outward, outward), max(self.other, other)
        if self.outcomes:
            self.outcomes.add(y, weights)
        self.pearson, self.rows = self.pearson + pearson, self.rows + batch.rows
        self.weighted_total += float(weights @ y)
        return Derivatives(*out)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.shares,
            self.deviances + other.deviances,
            self.outcomes and other.outcomes and self.outcomes + other.outcomes,
            self.pearson + other.pearson,
            max(self.outward, other.outward),
            max(self.other, other.other),
            self.rows + other.rows,
            self.weighted_total + other.weighted_total,
        )
