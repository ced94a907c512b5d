"""The deviance, which every read of a GLM sums, whatever else it does with the rows."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...data.batch import Batch
from .families import RowDerivatives, longest_moves, row_derivatives
from .likelihood import SaturatedLikelihood

WHOLE_MOVE = (1.0,)
"""The fractions of a move at which to sum the deviance, if only its end is of interest."""


@dataclass(eq=False)
class DevianceSums:
    """The deviance along the last move of the coefficients, and how far that moved the rows."""

    fractions: tuple[float, ...]
    """The fractions of the move at which the deviance is summed. The last is 1."""
    deviances: Floats
    outcomes: SaturatedLikelihood | None
    """What the log-likelihood needs of the outcomes. Only the first read sums it."""
    pearson: float = 0.0
    outward_move: float = 0.0
    """The furthest that the move took a row's η towards an outcome at the end of the range."""
    other_move: float = 0.0
    """The furthest that it took a row's η in any other way."""
    rows: int = 0

    @classmethod
    def blank(
        cls, fractions: tuple[float, ...], outcomes: SaturatedLikelihood | None
    ) -> "DevianceSums":
        """Return the sums of no rows."""
        return cls(fractions, np.zeros(len(fractions)), outcomes)

    @property
    def longest_move(self) -> float:
        return max(self.outward_move, self.other_move)

    def add(self, batch: Batch, eta: Floats, move: Floats | None) -> RowDerivatives:
        """Add rows whose η, without any offset, is `eta` after `move`. Return their derivatives."""
        family, y = batch.spec.family, batch.y
        weights = np.ones(batch.rows) if batch.weights is None else batch.weights
        if batch.spec.offset:
            eta = eta + batch.offset
        for i, fraction in enumerate(self.fractions):
            at = eta if fraction == 1 or move is None else eta - (1 - fraction) * move
            found = row_derivatives(family, at, y, weights)
            self.deviances[i] += found.deviance
        if move is not None:
            outward, other = longest_moves(family, move, y)
            self.outward_move = max(self.outward_move, outward)
            self.other_move = max(self.other_move, other)
        if self.outcomes:
            self.outcomes.add(y, weights)
        self.pearson, self.rows = self.pearson + found.pearson, self.rows + batch.rows
        return found

    def __add__(self, other: "DevianceSums") -> "DevianceSums":
        return DevianceSums(
            self.fractions,
            self.deviances + other.deviances,
            self.outcomes and other.outcomes and self.outcomes + other.outcomes,
            self.pearson + other.pearson,
            max(self.outward_move, other.outward_move),
            max(self.other_move, other.other_move),
            self.rows + other.rows,
        )
