"""The log-likelihood of a perfect fit. Any other fit's is that less deviance / (2·dispersion)."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from ...arrays import Floats
from .families import Family

_NODES_PER_UNIT, _REACH = 256, 128
_MIN_SADDLEPOINT = 1e6


@dataclass(eq=False)
class Outcomes:
    """What a read can tell from the response and the weights alone.

    The gamma and Tweedie densities also need the dispersion φ, which is known only afterwards. They
    depend on it through t = w·y^(2 − power)/φ alone, so the rows are spread over a grid of log(tφ).
    """

    family: Family
    low: float = math.inf
    high: float = -math.inf
    constant: float = 0.0
    grid: Floats = field(default_factory=lambda: np.zeros(2 * _REACH * _NODES_PER_UNIT + 1))

    def add(self, y: Floats, w: Floats) -> None:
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
            at = (np.log(w) + (2 - self.family.power) * logs + _REACH) * _NODES_PER_UNIT
            share, node = np.modf(at.clip(0, len(self.grid) - 2))
            np.add.at(self.grid, node.astype(np.intp), 1 - share)
            np.add.at(self.grid, node.astype(np.intp) + 1, share)

    def __add__(self, other: "Outcomes") -> "Outcomes":
        low, high = min(self.low, other.low), max(self.high, other.high)
        constant = self.constant + other.constant
        return Outcomes(self.family, low, high, constant, self.grid + other.grid)

    def log_likelihood(self, deviance: float, dispersion: float) -> float:
        if not dispersion > 0 or self.grid[0] or self.grid[-2]:
            return math.nan
        used = np.flatnonzero(self.grid)
        sizes = np.exp(used / _NODES_PER_UNIT - _REACH) / dispersion
        peaks = [_peak(size, self.family.power) for size in sizes]
        return float(self.constant + self.grid[used] @ peaks - deviance / (2 * dispersion))


def _peak(t: float, power: float) -> float:
    """log(y·density) at a mean of y. The Tweedie one sums over the number of claims."""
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
