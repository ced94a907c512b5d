"""The links and distributions of generalised linear models, and each row's derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from ...arrays import Floats
from ...formula.families import Family
from ...kernels.compiled import inlined, kernel, readonly

_IDENTITY, _LOGIT, _PROBIT, _LOG = range(4)
_FAR_TAIL = 30.0
"""Beyond this many standard deviations, the normal tail is too near underflow to divide by."""
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Link(NamedTuple):
    """The function from a mean μ to the linear predictor η, and its inverse."""

    function: Callable[[Any], Any]
    inverse: Callable[[Floats], Floats]
    code: int
    """What the compiled kernel knows it by."""


class Distribution(NamedTuple):
    """What a fit needs to know of the outcomes' distribution, besides its derivatives."""

    canonical_link: str
    """The link under which the observed information is also the expected one."""
    has_dispersion: bool
    """Whether its variance has a factor φ that must be estimated."""
    upper_limit: float = math.inf
    """The largest outcome that it allows. The least is 0."""


LINKS = {
    "identity": Link(np.asarray, np.asarray, _IDENTITY),
    "logit": Link(logit, expit, _LOGIT),
    "probit": Link(ndtri, ndtr, _PROBIT),
    "log": Link(np.log, np.exp, _LOG),
}
DISTRIBUTIONS = {
    "binomial": Distribution("logit", False, 1.0),
    "poisson": Distribution("log", False),
    "gamma": Distribution("inverse", True),
    "tweedie": Distribution("power", True),
}


class RowDerivatives(NamedTuple):
    """The derivatives of each row's weighted log-likelihood ℓ in its η, at a dispersion of 1."""

    scores: Floats
    """∂ℓ/∂η, which for a logit is w·(y − μ). Times the row of X, it is the row's score vector."""
    observed: Floats
    """The observed information −∂²ℓ/∂η². For a logit it is w·μ·(1 − μ)."""
    expected: Floats
    """The expected information, which is the mean of the observed one over y."""
    deviance: float
    """The deviance of all the rows."""
    pearson: float
    """Pearson's χ² of all the rows. The binomial family has no use for it, and leaves it at 0."""


def row_derivatives(family: Family, eta: Floats, y: Floats, w: Floats) -> RowDerivatives:
    """Return the derivatives at η of rows with the outcomes y and the weights w."""
    if not len(eta) == len(y) == len(w):
        raise IndexError("the rows do not match")
    out = np.empty((3, len(y)))
    eta, y, w = (readonly(each, np.float64) for each in (eta, y, w))
    deviance, pearson = _derivatives(LINKS[family.link].code, family.power, eta, y, w, out)
    return RowDerivatives(out[0], out[1], out[2], deviance, pearson)


def longest_moves(family: Family, move: Floats, y: Floats) -> tuple[float, float]:
    """Return η's longest move towards an outcome at the end of the range, and in any other way.

    Only the first kind of move can go on for ever, which is what separation is.
    """
    top = DISTRIBUTIONS[family.name].upper_limit
    return _longest_moves(readonly(move, np.float64), readonly(y[: len(move)], np.float64), top)


@kernel
def _derivatives(
    link: int, power: float, eta: Floats, y: Floats, w: Floats, out: Floats
) -> tuple[float, float]:
    deviance = pearson = 0.0
    for i in range(len(eta)):
        if link == _LOG:
            score, observed, expected, loss = _with_log_link(power, eta[i], y[i])
            pearson += w[i] * score * (score / expected) if score else 0.0
        else:
            score, observed, expected, loss = _binomial(link, eta[i], y[i])
        out[0, i], out[1, i], out[2, i] = w[i] * score, w[i] * observed, w[i] * expected
        deviance += w[i] * loss
    return 2 * deviance, pearson


@inlined
def _with_log_link(power: float, eta: float, y: float) -> tuple[float, float, float, float]:
    """Return the score, both informations and half the deviance, if Var(y) ∝ μ^power."""
    # a = μ^(2 − power) and b = y·μ^(1 − power)
    a = math.exp((2 - power) * eta) if power != 2 else 1.0
    b = y * math.exp((1 - power) * eta) if y and power != 1 else y
    if power == 1:
        loss = a - y + (y * (math.log(y) - eta) if y else 0.0)
    elif power == 2:
        loss = b - 1 - (math.log(y) - eta)
    else:
        loss = (y ** (2 - power) / (2 - power) - b) / (1 - power) + a / (2 - power)
    return b - a, (2 - power) * a + (power - 1) * b, a, loss


@inlined
def _binomial(link: int, eta: float, y: float) -> tuple[float, float, float, float]:
    """Return the score, both informations and half the deviance of a logit or a probit.

    Let p be the chance of the outcome that η makes likelier, q = 1 − p, and f the link's density
    at η. Both chances are computed directly, so that neither is rounded to 0. `y_p` is the share
    of the row that had the likelier outcome, so the log-likelihood is y_p·log p + (1 − y_p)·log q.
    For a logit f = p·q, which is also both informations.
    """
    t, y_p = abs(eta), y if eta > 0 else 1 - y
    if link == _LOGIT:
        odds = math.exp(-t)
        log_p = -math.log1p(odds)
        log_q, f_over_q = log_p - t, 1 / (1 + odds)
        f_over_p = odds * f_over_q
        observed = f_over_p * f_over_q
    else:
        density, tail = math.exp(-t * t / 2) / _ROOT_TWO_PI, math.erfc(t / math.sqrt(2)) / 2
        log_p, f_over_p = math.log1p(-tail), density / (1 - tail)
        if t < _FAR_TAIL:
            log_q, f_over_q = math.log(tail), density / tail
            excess = f_over_q - t
        else:  # Laplace's continued fraction for the inverse of Mills' ratio
            excess = 1 / (t + 2 / (t + 3 / (t + 4 / (t + 5 / t))))
            f_over_q = t + excess
            log_q = -t * t / 2 - math.log(_ROOT_TWO_PI * f_over_q)
        observed = y_p * f_over_p * (f_over_p + t) + (1 - y_p) * f_over_q * excess
    score = y_p * f_over_p - (1 - y_p) * f_over_q
    loss = -y_p * log_p - (1 - y_p) * log_q
    if 0 < y < 1:
        loss += y * math.log(y) + (1 - y) * math.log1p(-y)
    return score if eta > 0 else -score, observed, f_over_p * f_over_q, loss


@kernel
def _longest_moves(move: Floats, y: Floats, top: float) -> tuple[float, float]:
    outward = other = 0.0
    for i in range(len(y)):
        side = (y[i] == top) - (y[i] == 0) * 1.0
        outward = max(outward, side * move[i])
        other = max(other, abs(move[i]) - max(0.0, side * move[i]))
    return outward, other
