"""How far a solution may be from the exact one."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .linalg import Floats, magnitudes, product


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
        variances = np.square(influence, out=influence).T @ (self.residuals / residual_unit) ** 2
        variances *= len(self.residuals) / self.degrees_of_freedom
        return np.sqrt(variances) * direction_unit[:, None] * residual_unit


@dataclass(frozen=True)
class NoSpread:
    targets: int
    degrees_of_freedom: float = math.inf

    def along(self, whitened: Floats) -> Floats:
        return np.zeros((whitened.shape[1], self.targets))
