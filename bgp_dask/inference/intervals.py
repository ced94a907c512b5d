"""Tests and intervals for the population's coefficients, which must allow for both errors."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from ..arrays import Floats
from ..linalg.solution import Solution


@dataclass(frozen=True, eq=False)
class Inference:
    values: Floats
    errors: Floats
    freedom: Floats

    @classmethod
    def of(
        cls, values: Floats, std: Floats, std_freedom: float, sketch: Floats, sketch_freedom: float
    ) -> "Inference":
        """The two errors are uncorrelated. The degrees of freedom are Satterthwaite's."""
        errors = np.hypot(std, sketch)
        sketch_share = (sketch / np.where(errors > 0, errors, np.inf)) ** 2
        with np.errstate(divide="ignore"):  # a GLM's are infinite
            freedom = 1 / ((1 - sketch_share) ** 2 / std_freedom + sketch_share**2 / sketch_freedom)
        return cls(values, errors, freedom)

    def t_values(self) -> Floats:
        """With no error at all, 0 for a coefficient of 0, and infinite for any other."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where((self.values == 0) & (self.errors == 0), 0.0, self.values / self.errors)

    def p_values(self) -> Floats:
        return 2 * stdtr(self.freedom, -np.abs(self.t_values()))

    def limits(self, miss: float) -> Floats:
        return limits(self.values, self.errors, self.freedom, miss)


def gaussian_likelihood(solution: Solution, weighted: bool) -> tuple[Floats, Floats]:
    """The deviance and the log-likelihood. With weights, the latter needs a sum that we lack."""
    with np.errstate(divide="ignore", over="ignore"):
        n, deviance = solution.n_rows, solution.residual_norms**2
        mean = np.log(solution.residual_norms) + (np.log(2 * np.pi / n) + 1) / 2
    return deviance, np.full_like(mean, np.nan) if weighted else -n * mean


def limits(values: Floats, errors: Floats, freedom: Floats | float, miss: float) -> Floats:
    """Student's interval, as a last axis of lower and upper."""
    reach = -stdtrit(freedom, miss / 2) * errors
    return np.stack([values - reach, values + reach], axis=-1)
