"""What each method of least squares is given, and what its first read finds."""

from dataclasses import dataclass
from typing import NamedTuple

from ...accumulators.sample import typical_values
from ...arrays import Floats
from ...data.dataset import Dataset
from ...data.reads import Steps, Total
from ...errors import InputError
from ...formula.encoding import require_distinct
from ...formula.spec import Spec
from ...linalg.columns import ColumnOrder
from ...linalg.solution import Solution
from ...sketching.plans import Plan
from ..estimate import Settings


@dataclass(frozen=True, eq=False)
class LeastSquaresProblem:
    """A least-squares problem, and how accurately it is to be solved."""

    data: Dataset
    spec: Spec
    settings: Settings
    accuracy: str
    """The accuracy that was asked for, or more if the method or the standard errors imply it."""

    @property
    def ridge(self) -> float:
        return self.settings.options.ridge

    @property
    def has_sandwich(self) -> bool:
        """Whether its errors need a read of their own, at the exact solution."""
        return self.settings.sandwich_kind(self.spec) is not None

    @property
    def is_one_read(self) -> bool:
        """Whether the first read is sure to be the last."""
        return self.accuracy == "sketch" and not self.has_sandwich

    def columns(self) -> Steps[ColumnOrder]:
        """Return the columns as they are solved: with an intercept, less their typical values."""
        spec, shift = self.spec, (yield from typical_values(self.data, self.spec))
        return ColumnOrder(spec.n_features, spec.n_outcomes, spec.intercept, shift)


class FirstSolve(NamedTuple):
    """The solution after one read, before any refinement."""

    problem: LeastSquaresProblem
    """The problem, whose spec now has its levels."""
    plan: Plan
    solution: Solution
    total: Total[Floats]
    """Rows with the same solution as the data's, and the counts of the data's own."""


def require_features(spec: Spec) -> None:
    """Refuse a spec whose categories have turned out to make no column, or two of one name."""
    require_distinct(spec.names)
    if not spec.n_features:
        raise InputError(
            f"The features have {'only one level' if spec.intercept else 'no level'} among the "
            "rows that are kept, so there is nothing to fit."
        )
