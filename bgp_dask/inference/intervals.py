"""Tests and confidence intervals for coefficients, which allow for sampling and sketch error."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from ..arrays import Floats
from ..linalg.solution import Solution


@dataclass(frozen=True, eq=False)
class StudentInference:
    """Estimates, with their total standard errors and the degrees of freedom for Student's t."""

    values: Floats
    errors: Floats
    freedom: Floats

    @classmethod
    def of(
        cls, values: Floats, std: Floats, std_freedom: float, sketch: Floats, sketch_freedom: float
    ) -> "StudentInference":
        """Combine the sampling error `std` with the `sketch` error, which is uncorrelated with it.

        The total is √(std² + sketch²). With h the sketch's share of that variance, Satterthwaite's
        degrees of freedom are 1 / ((1 − h)²/std_freedom + h²/sketch_freedom).
        """
        errors = np.hypot(std, sketch)
        sketch_share = (sketch / np.where(errors > 0, errors, np.inf)) ** 2
        with np.errstate(divide="ignore"):  # a GLM's are infinite
            freedom = 1 / ((1 - sketch_share) ** 2 / std_freedom + sketch_share**2 / sketch_freedom)
        return cls(values, errors, freedom)

    def t_values(self) -> Floats:
        """Return value / error, taking 0 / 0 as 0."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where((self.values == 0) & (self.errors == 0), 0.0, self.values / self.errors)

    def p_values(self) -> Floats:
        """Return the two-sided p-values for the hypotheses that each value is zero."""
        return 2 * stdtr(self.freedom, -np.abs(self.t_values()))

    def confidence_limits(self, miss: float) -> Floats:
        """Return confidence intervals, each of which misses with probability `miss`."""
        return confidence_limits(self.values, self.errors, self.freedom, miss)


def gaussian_likelihood(solution: Solution, weighted: bool) -> tuple[Floats, Floats]:
    """Return each target's deviance D = ‖r‖², and its log-likelihood −n/2·(log(2π·D/n) + 1).

    Here r is the residual and n the number of rows. With weights the log-likelihood is NaN, as it
    needs the sum of their logarithms, which is not computed.
    """
    with np.errstate(divide="ignore", over="ignore"):
        n, deviance = solution.n_rows, solution.residual_norms**2
        mean = np.log(solution.residual_norms) + (np.log(2 * np.pi / n) + 1) / 2
    return deviance, np.full_like(mean, np.nan) if weighted else -n * mean


def confidence_limits(
    values: Floats, errors: Floats, freedom: Floats | float, miss: float
) -> Floats:
    """Return Student's intervals that miss with chance `miss`, as a last axis [lower, upper]."""
    reach = -stdtrit(freedom, miss / 2) * errors
    return np.stack([values - reach, values + reach], axis=-1)
