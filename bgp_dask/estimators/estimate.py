"""What every estimator is given, and the one record that every estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..absorb.effects import FixedEffects
from ..arrays import Floats, Mask
from ..data.dataset import Dataset
from ..formula.spec import Spec
from ..inference.covariances import COVARIANCES, covariance_name
from ..inference.sandwich import Covariance, Errors
from ..linalg.matrices import norms, r_factor
from ..linalg.solution import Solution
from ..options import FitOptions, SizeOptions
from ..sketching.plans import Plan, Shape


@dataclass(frozen=True)
class Settings:
    """How a spec is to be fitted."""

    options: FitOptions
    sizes: SizeOptions
    """The method, and the sizes of any sketch."""
    seed: int
    drop_singletons: bool = True

    def sandwich_kind(self, spec: Spec) -> type[Covariance[Any]] | None:
        """Return the kind of sandwich that the fit's errors need, or None if they are classical."""
        return COVARIANCES[covariance_name(spec, self.options.cov)]


def shape_of(data: Dataset, spec: Spec) -> Shape:
    """Return the size of a problem, as far as it is known. One with no outcome is sized for one."""
    return Shape(data.rows or 1, spec.n_features, spec.n_outcomes or 1, spec.intercept)


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """η = (X − shift)·slopes + at_shift + the absorbed effects + any offset."""

    shift: Floats
    slopes: Floats
    """A column for each outcome."""
    at_shift: Floats
    absorbed: FixedEffects = field(default_factory=FixedEffects)

    @classmethod
    def of(cls, solution: Solution) -> "LinearPredictor":
        """Return the predictor of a solution that absorbs no effects."""
        columns, unknowns = solution.columns, solution.unknowns
        at_shift = (
            unknowns[0] + columns.target_shift if columns.intercept else np.zeros(columns.targets)
        )
        return cls(columns.feature_shift, unknowns[columns.slopes], at_shift)


@dataclass(frozen=True)
class Penalty:
    """The penalty that cross-validation chose for a fit."""

    alpha: float
    l1_ratio: float
    standardize: bool


@dataclass(frozen=True, eq=False)
class Likelihood:
    """How well a GLM fits."""

    deviance: float
    log_likelihood: float
    separated: Mask
    """Which of the intercept, if there is one, and the slopes have no finite estimate."""


class RunRecord(NamedTuple):
    """What a fit was asked for and what it took, which its estimate does not show."""

    accuracy: str
    cov: str
    seed: int
    passes: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model of any kind. A `Fit` presents it to the user."""

    spec: Spec
    """The spec with all that it learnt from the data."""
    solution: Solution
    """The coefficients, which of them are identified, and the factor that is a sandwich's bread."""
    predictor: LinearPredictor
    plan: Plan
    dropped: Mapping[str, int]
    """How many rows were dropped, by cause."""
    compressed: Floats | None = None
    """Rows with the same least-squares solution as the data's: a sketch, or else an R factor."""
    spreads: Floats | None = None
    """For a formula, the length of each column and then the response, centred or demeaned."""
    covariance: Floats | None = None
    """The coefficients' covariance, if it is not the classical one and was summed whole."""
    clusters: list[int] = field(default_factory=list)
    """How many clusters there were in each dimension of clustering."""
    singletons: int = 0
    r_squared_within: float | None = None
    penalty: Penalty | None = None
    likelihood: Likelihood | None = None

    @classmethod
    def of(
        cls,
        spec: Spec,
        solution: Solution,
        plan: Plan,
        dropped: Mapping[str, int],
        compressed: Floats | None = None,
    ) -> "Estimate":
        """Return the estimate of a least-squares solution that absorbs no effects."""
        spreads = None
        if spec.formula and compressed is not None:
            root, ones = r_factor(compressed[:, solution.columns.order]), int(spec.intercept)
            spreads = norms(root[ones:, ones:])
        return cls(spec, solution, LinearPredictor.of(solution), plan, dropped, compressed, spreads)

    def with_errors(self, errors: Errors) -> "Estimate":
        """Return it with a sandwich's errors in place of the classical ones."""
        solution = replace(self.solution, robust_errors=errors.std_errors)
        return replace(
            self, solution=solution, covariance=errors.covariance, clusters=errors.clusters
        )
