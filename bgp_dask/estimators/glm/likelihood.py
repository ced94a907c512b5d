"""A GLM's log-likelihood: that of a perfect fit, less deviance / (2·dispersion)."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from ...arrays import Floats
from ...formula.families import Family

_NODES_PER_UNIT, _MAX_LOG = 256, 128
"""The grid's nodes for each unit of log(tφ), and its extent on each side of zero.

A finer grid interpolates more closely, but is larger to send and slower to evaluate.
"""
_MIN_SADDLEPOINT = 1e6
"""Above this t, the saddlepoint approximation replaces the exact density, which grows costly."""


@dataclass(eq=False)
class SaturatedLikelihood:
    """The range of the response y, and the sums that give a perfect fit's log-likelihood.

    They depend only on y and the weights w. The gamma and Tweedie densities also need the
    dispersion φ, which is known only afterwards. They depend on it through t = w·y^(2 − power)/φ
    alone, so `grid` counts the rows at each log(tφ). `constant` sums the terms that are free of φ.
    """

    family: Family
    low: float = math.inf
    high: float = -math.inf
    constant: float = 0.0
    grid: Floats = field(default_factory=lambda: np.zeros(2 * _MAX_LOG * _NODES_PER_UNIT + 1))

    def add(self, y: Floats, w: Floats) -> None:
        """Add rows with responses `y` and weights `w`, in place."""
        self.low, self.high = min(self.low, y.min()), max(self.high, y.max())
        name = self.family.name
        if not (some := (y > 0) & (y < 1) if name == "binomial" else y > 0).any():
            return
        y, w = y[some], w[some]
        if name == "binomial":  # a share's weight is its number of trials
            ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w * (1 - y) + 1)
            self.constant += ways.sum() + w @ (xlogy(y, y) + xlogy(1 - y, 1 - y))
        elif name == "poisson":
            self.constant += w @ (y * np.log(y) - y - gammaln(y + 1))
        else:
            self.constant -= (logs := np.log(y)).sum()
            at = (np.log(w) + (2 - self.family.power) * logs + _MAX_LOG) * _NODES_PER_UNIT
            share, node = np.modf(at.clip(0, len(self.grid) - 2))
            np.add.at(self.grid, node.astype(np.intp), 1 - share)
            np.add.at(self.grid, node.astype(np.intp) + 1, share)

    def __add__(self, other: "SaturatedLikelihood") -> "SaturatedLikelihood":
        low, high = min(self.low, other.low), max(self.high, other.high)
        constant = self.constant + other.constant
        return SaturatedLikelihood(self.family, low, high, constant, self.grid + other.grid)

    def log_likelihood(self, deviance: float, dispersion: float) -> float:
        """Return the log-likelihood of a fit that has this deviance and dispersion.

        It is NaN if the dispersion is not positive, or if some row lay beyond the grid.
        """
        if not dispersion > 0 or self.grid[0] or self.grid[-2]:
            return math.nan
        used = np.flatnonzero(self.grid)
        sizes = np.exp(used / _NODES_PER_UNIT - _MAX_LOG) / dispersion
        densities = [_log_density_at_mean(size, self.family.power) for size in sizes]
        return float(self.constant + self.grid[used] @ densities - deviance / (2 * dispersion))


def _log_density_at_mean(t: float, power: float) -> float:
    """Return log(y·f(y)), where f is the gamma or Tweedie density whose mean is y.

    A Tweedie variable is a Poisson number of gamma claims, so its density sums over that number.
    """
    if t > _MIN_SADDLEPOINT:
        return math.log(t / (2 * math.pi)) / 2
    if power == 2:
        return t * math.log(t) - t - math.lgamma(t)
    rate, shape = t / (2 - power), (2 - power) / (power - 1)
    reach = 10 + 10 * math.sqrt(rate)
    claims = np.arange(max(1, math.floor(rate - reach)), rate + reach)
    scaled = t / (power - 1)  # y, in units of a claim's scale
    counts = claims * math.log(rate) - rate - gammaln(claims + 1)
    return float(
        logsumexp(counts + claims * shape * math.log(scaled) - gammaln(claims * shape)) - scaled
    )
