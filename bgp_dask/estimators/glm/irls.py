"""Newton's method where each evaluation is a read, so that a line search must share it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import lapack

from ...arrays import Floats

T = TypeVar("T")
WHOLE, SHORTER = (1.0,), (0.0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0)
SAFE_REACH = 0.1
"""A Newton step that moves no row's η further cannot overshoot, whatever rounding suggests."""
_LONGEST_REACH = 16
_SEPARATING, _NEARLY_SEPARATING, _STRIDE = 1e-7, 1e-2, 8
_BOLD = 0.01
"""A step that promises this share of the deviance is tried together with shorter ones."""
_DAMPING = 1e-10


@dataclass(frozen=True, eq=False)
class Point(Generic[T]):
    """What a read found at the end of a move."""

    deviances: Floats
    """At each of the shares of that move that were asked for."""
    outward: float
    """The furthest that it took a row's η towards an outcome at the end of the family's range."""
    other: float
    """The furthest that it took one in any other way."""
    step: Floats | None
    """Newton's next. None if the sums were not finite."""
    gain: float
    """The fall in the objective that the step promises."""
    bound: float
    """The furthest that it could take a row's η."""
    dispersion: float
    found: T

    @property
    def reach(self) -> float:
        return max(self.outward, self.other)


@dataclass(frozen=True)
class Tolerance:
    reach: float
    """How far the last step may move a row's η, as the errors are those at its start."""
    std_errors: float
    """The error that it may leave, over all the coefficients."""


EXACTLY = Tolerance(3e-7, 1e-9)


@dataclass(frozen=True, eq=False)
class Optimum(Generic[T]):
    x: Floats
    """After the step from the last point."""
    last: Point[T]
    converged: bool
    separating: Floats | None = None
    """A direction in which the deviance falls for ever."""


def minimise(
    evaluate: Callable[[Floats, Floats, tuple[float, ...]], Point[T]],
    start: Floats,
    safe: Floats,
    penalty: Callable[[Floats], float] | None,
    tolerance: Tolerance,
    most_reads: int,
    trusted: bool = False,
) -> Optimum[T] | None:
    """Unless `start` is `trusted`, points on the way to it from `safe` are tried too.

    `evaluate` takes a point, the move that ends there, and shares of it. None if none was finite.
    """
    x, base, least = start, safe, math.inf
    shares, best = WHOLE if trusted else SHORTER, None
    earlier_gain = 0.0  # of the step that led here, if it was a plain one
    for _ in range(most_reads):
        move = x - base
        point = evaluate(x, move, shares)
        costs = point.deviances + [penalty(base + t * move) if penalty else 0.0 for t in shares]
        costs[np.isnan(costs)] = math.inf
        overshot = point.reach > SAFE_REACH and (
            costs[-1] > least or costs[-1] - point.gain > costs.min()
        )
        if point.step is None or overshot:
            if not move.any():
                break
            share = _shorter(shares, costs, least, point.reach)
            x, shares, earlier_gain = base + share * move, SHORTER, 0.0
            continue
        best = Optimum(x + point.step, point, False)
        is_pushed = bool(earlier_gain) and not penalty and point.outward > SAFE_REACH
        if is_pushed and point.other <= _SEPARATING * point.outward:
            return Optimum(best.x, point, False, move)
        if _is_settled(point, earlier_gain, tolerance):
            return Optimum(best.x, point, True)
        base, least, x, earlier_gain = x, costs[-1], best.x, max(point.gain, 1e-300)
        shares = SHORTER if point.gain > _BOLD * least else WHOLE
        if is_pushed and point.other <= _NEARLY_SEPARATING * point.outward:
            # Plain steps would take such rows only one unit further in each read.
            x, shares, earlier_gain = base + _STRIDE * point.step, SHORTER, 0.0
    return best


def _shorter(shares: tuple[float, ...], costs: Floats, least: float, reach: float) -> float:
    best = int(costs[:-1].argmin()) if len(shares) > 1 else -1
    if best >= 0 and costs[best] < least and (shares[best] or math.isinf(least)):
        return shares[best]
    limit = _LONGEST_REACH / reach if reach > _LONGEST_REACH else 1.0
    return min(limit, SHORTER[1] / 4 if best >= 0 else 0.5)


def _is_settled(point: Point, earlier_gain: float, tolerance: Tolerance) -> bool:
    """Near the optimum, each step's reach is about the square of the one before."""
    reach = point.bound
    if earlier_gain and point.reach < SAFE_REACH:
        if point.reach < _SEPARATING:  # what is left is rounding
            return True
        shrunk = min(1.0, max(point.reach, math.sqrt(point.gain / earlier_gain)))
        reach = min(reach, point.reach * shrunk)
    length = math.sqrt(point.gain / point.dispersion) if point.dispersion > 0 else 0.0
    return reach <= tolerance.reach and length * reach <= tolerance.std_errors


def damped_step(hessian: Floats, gradient: Floats) -> Floats | None:
    """For a rough estimate, where damping can take the place of a decision on the rank."""
    damped, diagonal = hessian.copy(), hessian.diagonal()
    np.fill_diagonal(damped, np.where(diagonal > 0, diagonal * (1 + _DAMPING), 1.0))
    _, step, failed = lapack.dposv(damped.T, gradient, overwrite_a=True)
    return None if failed or not np.isfinite(step).all() else step
