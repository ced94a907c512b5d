"""The one IRLS loop: Newton's method on a deviance, where every evaluation costs a read.

The unknowns theta are any intercept, the slopes, and any absorbed effects. The cost is the deviance
plus any penalty. A step is the change in theta that Newton's method proposes next. A move is the
change that was last tried, which may be a shortened or a lengthened step. Both are measured by the
largest change that they make in any row's linear predictor η.

A line search cannot afford reads of its own. So the read at the end of a move also sums the
deviance at some fractions of that move, and the loop goes back to the best of them if it overshot.
"""

import math
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from ...arrays import Floats
from ...data.reads import Steps
from .deviance import WHOLE_MOVE, DevianceSums

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
MAX_READS = 50
"""A fit that has not converged after this many steps stops, with a warning."""
SAFE_MOVE = 0.1
"""A Newton step that moves no row's η further cannot overshoot, whatever rounding suggests."""
_LINE_SEARCH = (0.0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0)
"""The fractions of a doubtful move at which the deviance is summed."""
_MAX_MOVE = 16
"""A move that overshot is cut back at least so far that no row's η changes by more."""
_SEPARATING, _NEARLY_SEPARATING = 1e-7, 1e-2
"""A move separates if `DevianceSums.other_move` is at most this share of its `outward_move`."""
_SEPARATION_STEPS = 8
"""A step changes nearly separated rows' η by only about 1, so this many are taken in one move."""
_MAX_UNCHECKED_GAIN = 0.01
"""A step that promises to save a larger share of the cost is read with a line search."""
_ROUNDING_MOVE = 1e-7
"""After a move that changed no row's η by more than this, what is left is rounding."""
_DAMPING = 1e-10
"""Raising a Hessian's diagonal by this share lets collinear columns be factored."""


@dataclass(frozen=True, eq=False)
class NewtonStep(Generic[T_co]):
    """Newton's step from some coefficients: the inverse Hessian times the gradient."""

    change: Floats
    gain: float
    """The fall in the penalised deviance that it promises."""
    max_move: float
    """A bound on how far it moves any row's η."""
    dispersion: float
    details: T_co
    """What the inner solver will need for the errors, if this step is the last."""


class InnerSolver(Protocol[T_co]):
    """What finds each step of IRLS, by solving a weighted least-squares problem in its own way."""

    def step_at(
        self, theta: Floats, move: Floats, fractions: tuple[float, ...]
    ) -> Steps[tuple[DevianceSums, NewtonStep[T_co] | None]]:
        """Return the deviance along the move that ends at theta, and the next step if finite."""

    def penalty(self, theta: Floats) -> float | None:
        """Return what is added to the deviance at theta, or None if the fit has no penalty."""


class Tolerance(NamedTuple):
    """When IRLS may stop."""

    eta_change: float
    """How far the last step may change a row's η. The standard errors are those at its start."""
    std_errors: float
    """The error that the last step may leave over all the coefficients, in standard errors."""


FULL_TOLERANCE = Tolerance(eta_change=3e-7, std_errors=1e-9)
"""This leaves the standard errors right to about seven digits. A tighter one would cost a read."""


@dataclass(frozen=True, eq=False)
class Optimum(Generic[T]):
    """Where IRLS stopped."""

    theta: Floats
    """The coefficients after the last step."""
    sums: DevianceSums
    """What the last read summed, at the start of that step."""
    step: NewtonStep[T]
    converged: bool
    separating: Floats | None = None
    """A direction in which the deviance falls for ever, if one was found."""


def irls(
    solver: InnerSolver[T],
    start: Floats,
    fallback: Floats,
    tolerance: Tolerance,
    max_reads: int,
    trusted: bool = False,
) -> Steps[Optimum[T] | None]:
    """Minimise the penalised deviance. Return None if it was not finite anywhere that was tried.

    Unless `start` is `trusted`, points on the way to it from the `fallback` are tried too.
    """
    theta = start  # the point to read next
    accepted, accepted_cost = fallback, math.inf  # the best point so far, where the move began
    result: Optimum[T] | None = None
    fractions = WHOLE_MOVE if trusted else _LINE_SEARCH
    previous_gain: float | None = None  # None unless the move was exactly one Newton step
    for _ in range(max_reads):
        move = theta - accepted
        sums, step = yield from solver.step_at(theta, move, fractions)
        penalties = [solver.penalty(accepted + fraction * move) for fraction in fractions]
        costs = sums.deviances + [each or 0.0 for each in penalties]
        costs[np.isnan(costs)] = math.inf
        if step is None or _has_overshot(sums, step, costs, accepted_cost):
            if not move.any():
                break
            theta = accepted + _backtrack(fractions, costs, accepted_cost, sums.longest_move) * move
            fractions, previous_gain = _LINE_SEARCH, None
            continue

        result = Optimum(theta + step.change, sums, step, converged=False)
        has_penalty = penalties[0] is not None  # which keeps every estimate finite
        was_newton_step = previous_gain is not None
        may_separate = was_newton_step and not has_penalty and sums.outward_move > SAFE_MOVE
        if may_separate and sums.other_move <= _SEPARATING * sums.outward_move:
            return replace(result, separating=move)
        if _has_converged(sums, step, previous_gain, tolerance):
            return replace(result, converged=True)

        accepted, accepted_cost = theta, costs[-1]
        if may_separate and sums.other_move <= _NEARLY_SEPARATING * sums.outward_move:
            theta, fractions, previous_gain = (
                accepted + _SEPARATION_STEPS * step.change,
                _LINE_SEARCH,
                None,
            )
        else:
            theta, previous_gain = result.theta, step.gain
            fractions = (
                _LINE_SEARCH if step.gain > _MAX_UNCHECKED_GAIN * accepted_cost else WHOLE_MOVE
            )
    return result


def damped_step(hessian: Floats, gradient: Floats) -> Floats | None:
    """Solve for a rough Newton step, with damping in place of a decision on the rank."""
    damped, diagonal = hessian.copy(), hessian.diagonal()
    np.fill_diagonal(damped, np.where(diagonal > 0, diagonal * (1 + _DAMPING), 1.0))
    _, step, failed = lapack.dposv(damped.T, gradient, overwrite_a=True)
    return None if failed or not np.isfinite(step).all() else step


def _has_overshot(
    sums: DevianceSums, step: NewtonStep[object], costs: Floats, accepted_cost: float
) -> bool:
    """Return whether a move raised the cost, or passed a point better than the next step's end."""
    is_worse = costs[-1] > accepted_cost or costs[-1] - step.gain > costs.min()
    return sums.longest_move > SAFE_MOVE and is_worse


def _backtrack(
    fractions: tuple[float, ...], costs: Floats, accepted_cost: float, eta_change: float
) -> float:
    """Return the fraction to try next of a move that overshot, given the costs along it."""
    limit = _MAX_MOVE / eta_change if eta_change > _MAX_MOVE else 1.0
    if len(fractions) == 1:  # there was no line search
        return min(limit, 0.5)
    best = int(costs[:-1].argmin())
    if costs[best] < accepted_cost and (fractions[best] or math.isinf(accepted_cost)):
        return fractions[best]
    return min(limit, _LINE_SEARCH[1] / 4)


def _has_converged(
    sums: DevianceSums, step: NewtonStep[object], previous_gain: float | None, tolerance: Tolerance
) -> bool:
    """Return whether the next step is so small that no read need follow it.

    A step that changes η by at most c changes the Hessian by about that share. So if it is L
    standard errors long, it leaves an error of about c·L standard errors.

    The step's own bound on c is loose. Newton's method converges quadratically, so after a short
    step that changed η by b, c is about b². If the steps shrink more slowly, their ratio is used.
    """
    eta_change, last_change = step.max_move, sums.longest_move
    if previous_gain is not None and last_change < SAFE_MOVE:
        if last_change < _ROUNDING_MOVE:
            return True
        ratio = math.sqrt(step.gain / previous_gain) if previous_gain > 0 else 1.0
        eta_change = min(eta_change, last_change * min(1.0, max(last_change, ratio)))
    length = math.sqrt(step.gain / step.dispersion) if step.dispersion > 0 else 0.0
    return eta_change <= tolerance.eta_change and length * eta_change <= tolerance.std_errors
