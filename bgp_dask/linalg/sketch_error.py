"""Models of the random error by which a sketched solution differs from the exact one."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Floats
from .matrices import magnitudes, norms, product


class SketchErrorModel(Protocol):
    """The distribution of a solution's sketch error."""

    @property
    def degrees_of_freedom(self) -> float: ...

    def std(self, whitened: Floats) -> Floats:
        """Return the error's standard deviation for each direction (row) and target (column).

        Each column of `whitened` is a direction, as `Factor.whitened` gives it.
        """


@dataclass(frozen=True, eq=False)
class SandwichModel:
    """The sketch error as estimated by the HC1 sandwich on the sketch's m rows.

    Given the signs σ and the permutation Π, those rows are independent but have unequal variances.
    For a whitened direction w, whitened rows qᵢ, residuals rᵢ and ν degrees of freedom,

        variance = m/ν·(Σ uᵢ² − (Σ uᵢ)²/m),  where uᵢ = (qᵢ·w)·rᵢ.
    """

    whitened_rows: Floats
    residuals: Floats
    degrees_of_freedom: float

    def std(self, whitened: Floats) -> Floats:
        direction_unit, residual_unit = magnitudes(whitened), magnitudes(self.residuals)
        influence = product(self.whitened_rows, whitened / direction_unit)
        residuals = self.residuals / residual_unit
        # This is zero unless there is a penalty.
        mean_part = product(influence.T, residuals) ** 2 / len(residuals)
        variances = product(np.square(influence, out=influence).T, residuals**2)
        variances = np.maximum(variances - mean_part, 0)
        variances *= len(self.residuals) / self.degrees_of_freedom
        return np.sqrt(variances) * direction_unit[:, None] * residual_unit


@dataclass(frozen=True, eq=False)
class IsotropicModel:
    """A sketch error that is the same in every whitened direction. An exact solution's is zero."""

    per_target: Floats
    degrees_of_freedom: float = math.inf

    def std(self, whitened: Floats) -> Floats:
        return np.outer(norms(whitened), self.per_target)
