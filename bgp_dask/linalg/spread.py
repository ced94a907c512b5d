"""How far a solution may be from the exact one."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Floats
from .matrices import magnitudes, norms, product


class Spread(Protocol):
    @property
    def degrees_of_freedom(self) -> float: ...

    def along(self, whitened: Floats) -> Floats:
        """Standard deviations, with a row for each direction and a column for each target."""


@dataclass(frozen=True, eq=False)
class Sandwich:
    """HC1 on the sketched rows: given σ and Π they are independent, but not equally spread."""

    whitened_rows: Floats
    residuals: Floats
    degrees_of_freedom: float

    def along(self, whitened: Floats) -> Floats:
        direction_unit, residual_unit = magnitudes(whitened), magnitudes(self.residuals)
        influence = product(self.whitened_rows, whitened / direction_unit)
        residuals = self.residuals / residual_unit
        mean_part = product(influence.T, residuals) ** 2 / len(
            residuals
        )  # 0 but for a penalty's pull
        variances = product(np.square(influence, out=influence).T, residuals**2)
        variances = np.maximum(variances - mean_part, 0)
        variances *= len(self.residuals) / self.degrees_of_freedom
        return np.sqrt(variances) * direction_unit[:, None] * residual_unit


@dataclass(frozen=True, eq=False)
class Isotropic:
    """The same in every whitened direction. It is zero for an exact solution."""

    per_target: Floats
    degrees_of_freedom: float = math.inf

    def along(self, whitened: Floats) -> Floats:
        return np.outer(norms(whitened), self.per_target)
