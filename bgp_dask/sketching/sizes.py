"""The two rules that choose a sketch's rows m and pool size s. docs/method.md explains both."""

import math
from dataclasses import dataclass

from scipy.special import stdtrit

from ..errors import InputError
from ..messages import setting
from ..options import MAX_ROWS

_MIN_POOL = 4
"""Smaller pools would need less padding, but the variance grows as 1 + 2/s."""
_CHEAP_SKETCH_BYTES, _CHEAP_SKETCH_ROWS = 32 * 2**20, 2**16
"""A default sketch grows up to these sizes, where accuracy costs little time or memory."""
_MIN_COMPRESSION = 16
"""A default sketch grows only while the data has this many times as many rows."""
# Shorter segments would spend their time in Python, and pool less evenly.
_MIN_SEGMENT_ROWS = 2**15


def ceil_power_of_two(value: float) -> int:
    """Return the smallest power of two that is at least `value`, and at least 1."""
    return 1 << max(0, math.ceil(value) - 1).bit_length()


def floor_power_of_two(value: float) -> int:
    """Return the largest power of two that is at most `value`, or 1 if there is none."""
    return 1 << (max(1, int(value)).bit_length() - 1)


@dataclass(frozen=True)
class SizingRule:
    """A rule that relates a sketch's sizes to its accuracy ε, for data of n rows and d columns.

    `d` counts the intercept. `delta` is the chance δ that any of the d coefficients misses ε.
    """

    n: int
    d: int
    delta: float
    streaming: bool

    def pool_size(self, m: int) -> int:
        """Return the pool size s for a sketch of m rows."""
        raise NotImplementedError

    def eps(self, m: int, s: int) -> float:
        """Return the accuracy ε of a sketch of m rows with pools of size s."""
        raise NotImplementedError

    def default_rows(self, width: int, s: int | None) -> int:
        """Return the m to use when no accuracy is asked for, in a sketch of `width` columns."""
        return self.rows_for(1.0, s)

    def rows_for(self, eps: float, s: int | None) -> int:
        """Return the least power of two m that reaches `eps`. If s is None, the rule sets it."""
        m = ceil_power_of_two(self.d + 1)
        while self.eps(m, s or self.pool_size(m)) > eps:
            m *= 2
            if m > MAX_ROWS:
                raise InputError(
                    "No sketch can reach " + setting("eps", eps) + ". Choose a larger eps."
                )
        return m


class CalibratedRule(SizingRule):
    """The default rule, which is derived for a Gaussian sketch and corrected by measurement.

        ε = t·√((1 + 2/s)·d/(m − d))

    Here t is Student's quantile at 1 − δ/(4d), with m − d degrees of freedom.
    """

    def pool_size(self, m: int) -> int:
        rows = ceil_power_of_two(self.n)
        return max(_MIN_POOL, (min(rows, _MIN_SEGMENT_ROWS) if self.streaming else rows) // m)

    def eps(self, m: int, s: int) -> float:
        quantile = abs(float(stdtrit(float(m - self.d), self.delta / (4 * self.d))))
        return quantile * math.sqrt((1 + 2 / s) * self.d / (m - self.d))

    def default_rows(self, width: int, s: int | None) -> int:
        cheap = min(
            _CHEAP_SKETCH_BYTES // (8 * width), _CHEAP_SKETCH_ROWS, self.n // _MIN_COMPRESSION
        )
        return max(self.rows_for(1.0, s), floor_power_of_two(cheap))


@dataclass(frozen=True)
class TheoremRule(SizingRule):
    """The sizes of the paper's Definition 4.1 and Theorem 10.1, with δ/d in place of δ.

        ε = √(C·d·log(8d/δ)/m)
        s ≥ C·(d + 1)·log²(C·n·m·d²/(κδ))/κ²,  where κ = c0/√d

    `C` and `c0` are constants that the paper leaves open.
    """

    C: float
    c0: float

    def pool_size(self, m: int) -> int:
        kappa = self.c0 / math.sqrt(self.d)
        # Segments share the failure probability, and there are at most n/m of them.
        shares = self.d * (math.ceil(self.n / m) if self.streaming else 1)
        log_term = math.log(self.C * self.n * m * self.d * shares / kappa) - math.log(self.delta)
        isotropic = self.C * (self.d + 1) * (log_term / kappa) ** 2
        return ceil_power_of_two(isotropic if self.streaming else max(isotropic, -(-self.n // m)))

    def eps(self, m: int, s: int) -> float:
        return math.sqrt(self.C * self.d * (math.log(8 * self.d) - math.log(self.delta)) / m)
