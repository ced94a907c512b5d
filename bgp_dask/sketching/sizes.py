"""The two rules that choose m and s. docs/method.md explains both."""

import math
from dataclasses import dataclass

from scipy.special import stdtrit

from ..errors import InputError
from ..options import MAX_ROWS

_MIN_POOL = 4
_CHEAP_SKETCH_BYTES, _CHEAP_SKETCH_ROWS = 32 * 2**20, 2**16
_MIN_COMPRESSION = 16
# Shorter segments would spend their time in Python, and pool less evenly.
_MIN_SEGMENT_ROWS = 2**15


def ceil_power_of_two(value: float) -> int:
    return 1 << max(0, math.ceil(value) - 1).bit_length()


def floor_power_of_two(value: float) -> int:
    return 1 << max(1, int(value)).bit_length() - 1


@dataclass(frozen=True)
class Rule:
    """What both rules share. `d` counts the intercept, and `delta` covers all d at once."""

    n: int
    d: int
    delta: float
    streaming: bool

    def pool_size(self, m: int) -> int:
        raise NotImplementedError

    def eps(self, m: int, s: int) -> float:
        """The ε that these sizes buy."""
        raise NotImplementedError

    def default_rows(self, width: int, s: int | None) -> int:
        return self.rows_for(1.0, s)

    def rows_for(self, eps: float, s: int | None) -> int:
        m = ceil_power_of_two(self.d + 1)
        while self.eps(m, s or self.pool_size(m)) > eps:
            m *= 2
            if m > MAX_ROWS:
                raise InputError(f"No sketch can reach eps={eps:g}. Choose a larger eps.")
        return m


class CalibratedRule(Rule):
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
class TheoremRule(Rule):
    """The paper's Definition 4.1 and Theorem 10.1, with δ/d throughout."""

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
