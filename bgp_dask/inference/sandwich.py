"""What every sandwich covariance has in common.

The covariance of the coefficients is B·M·B. The bread B is the inverse of the Hessian, which the
fit has already factored. The meat M is a sum of products of scores, where row i has the score
wᵢ·eᵢ·xᵢ for its weight w, its residual e and its regressors x. Covariances differ in their meat,
and in their correction for small samples, for which we follow fixest.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..absorb.demeaning import Projection
from ..arrays import Codes, Floats
from ..data.batch import Batch, require_no_overflow
from ..formula.spec import Spec
from ..linalg.solution import Solution

T = TypeVar("T")
_STEP_ROWS = 2**14
"""The scores of many clusters are multiplied out this many at a time, to save memory."""


class ScoreBatch(NamedTuple):
    """Some rows' scores. Row i's is rows[i] times residuals[i], as both have been scaled by √w."""

    batch: Batch
    rows: Floats
    """The columns [X, outcomes, 1], with any shift and any absorbed effects taken off."""
    residuals: Floats
    """A column for each outcome."""
    effect_codes: Sequence[Codes]
    """Each row's level of each absorbed effect."""


@dataclass(frozen=True, eq=False)
class Errors:
    """The statistical errors of the intercept, if there is one, and the slopes."""

    std_errors: Floats
    """A column for each outcome."""
    covariance: Floats | None
    """None if only the variances were summed."""
    clusters: list[int] = field(default_factory=list)
    """How many clusters there were in each dimension of clustering."""

    @classmethod
    def of(cls, solution: Solution, covariance: Floats, clusters: Sequence[int] = ()) -> "Errors":
        """Return the errors that follow from the covariance of the identified coefficients."""
        known = solution.factor.identified_coefficients
        whole = np.full((len(known),) * 2, np.nan)
        whole[np.ix_(known, known)] = covariance
        return cls(np.sqrt(whole.diagonal().clip(0))[:, None], whole, [*clusters])


class Covariance(ABC, Generic[T]):
    """One kind of sandwich: how a read sums its meat, of type T, and what errors that gives.

    It is sent to every task, so it keeps only what it needs of the solution that it is made for.
    """

    grows = False
    """Whether its meat grows with the levels that it meets, as `Accumulator.grows` says."""

    def __init__(
        self, spec: Spec, solution: Solution, effects: Sequence[Projection], by_qr: bool
    ) -> None:
        """`by_qr` says that the columns are too nearly collinear to square them."""
        self.spec, self.width, self.by_qr = spec, len(solution.columns.order), by_qr

    @abstractmethod
    def start(self) -> T:
        """Return the meat of no rows."""

    @abstractmethod
    def add(self, meat: T, scores: ScoreBatch) -> None:
        """Add some rows to the meat."""

    @abstractmethod
    def merge(self, earlier: T, later: T) -> T:
        """Return the meat of the rows of both, and change neither."""

    @abstractmethod
    def errors(self, meat: T, solution: Solution) -> Errors:
        """Return the errors of a solution, given the meat of all the rows."""

    def describe_size(self, meat: T) -> str:
        """Say what has made the meat so large, for the refusal of one that `grows`."""
        return "the scores"


def sandwich_product(solution: Solution, scores: Floats) -> Floats:
    """Return B·SᵀS·B for the identified coefficients, where S has a score in each row.

    The Hessian is RᵀR, and the matrix T turns the unknowns that were solved for, in which the
    columns are shifted, into coefficients. So B·SᵀS·B is the Gram matrix of S·R⁻¹·(R⁻ᵀ·Tᵀ).
    Applying the bread in these two halves, before anything is squared, loses no digits.
    """
    factor = solution.factor
    independent = solution.columns.order[factor.kept]
    second_half = factor.coefficient_map[:, factor.identified_coefficients]
    total = np.zeros((second_half.shape[1],) * 2)
    for top in range(0, len(scores), _STEP_ROWS):
        whitened = scores[top : top + _STEP_ROWS, independent] @ factor.inverse
        influence = whitened @ second_half
        total += influence.T @ influence
    return require_no_overflow(total)
