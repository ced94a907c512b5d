"""The families of generalised linear models, and the one kernel that serves them all."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from ...arrays import Floats, Mask
from ...errors import InputError
from ...kernels.compiled import inlined, kernel, readonly

_LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit")}
_POWERS = {"poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}
_INVERSES = {"identity": np.asarray, "logit": expit, "probit": ndtr, "log": np.exp}
_LOGIT, _PROBIT, _LOG = range(3)
_FAR_TAIL = 30.0
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Family:
    name: str = "gaussian"
    link: str = "identity"
    power: float = 0.0
    """With the log link, the variance is proportional to the mean to this power."""

    @classmethod
    def of(cls, name: str, link: str | None, power: float | None) -> "Family":
        links = _LINKS.get(name, ("log",))
        if link not in (None, *links):
            other = next((each for each in _LINKS if link in _LINKS[each]), "poisson")
            raise InputError(
                f"The {name} family takes the link {' or '.join(links)}; got {link}. "
                f'That link goes with another family, as in family="{other}".'
            )
        if power is not None and name != "tweedie":
            raise InputError('power belongs to family="tweedie". Pass that too, or leave it out.')
        return cls(name, link or links[0], power or _POWERS.get(name, 0.0))

    @property
    def is_linear(self) -> bool:
        return self.link == "identity"

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is also the expected one."""
        return self.link == "logit" or self.name == "poisson"

    @property
    def has_dispersion(self) -> bool:
        return self.name not in ("binomial", "poisson")

    @property
    def allowed(self) -> str:
        return {"binomial": "from 0 to 1", "gamma": "positive"}.get(self.name, "zero or positive")

    def outside(self, y: Floats) -> Mask:
        if self.name == "binomial":
            return (y < 0) | (y > 1)
        return y <= 0 if self.name == "gamma" else y < 0

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(_INVERSES[self.link](eta))

    def derivatives(self, eta: Floats, y: Floats, w: Floats, out: Floats) -> tuple[float, float]:
        """Returns the deviance and Pearson's χ², which the binomial family leaves at 0.

        The rows of `out` get each observation's score, observed and expected information.
        """
        if not out.shape == (3, len(eta)) == (3, len(y)) == (3, len(w)):
            raise IndexError("the rows do not match")
        link = ("logit", "probit", "log").index(self.link)
        eta, y, w = (readonly(each, np.float64) for each in (eta, y, w))
        return _derivatives(link, self.power, eta, y, w, out)

    def pushes(self, move: Floats, y: Floats) -> tuple[float, float]:
        """The longest move of η towards an outcome at the end of the range, and any other."""
        top = 1.0 if self.name == "binomial" else math.inf
        return _pushes(readonly(move, np.float64), readonly(y[: len(move)], np.float64), top)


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
    """In terms of the likelier outcome and the other, so that neither chance is rounded to 0."""
    t, likely = abs(eta), y if eta > 0 else 1 - y
    if link == _LOGIT:
        odds = math.exp(-t)
        log_near = -math.log1p(odds)
        log_far, away = log_near - t, 1 / (1 + odds)
        towards = odds * away
        observed = towards * away
    else:
        density, tail = math.exp(-t * t / 2) / _ROOT_TWO_PI, math.erfc(t / math.sqrt(2)) / 2
        log_near, towards = math.log1p(-tail), density / (1 - tail)
        if t < _FAR_TAIL:
            log_far, away = math.log(tail), density / tail
            excess = away - t
        else:  # Laplace's continued fraction for the inverse of Mills' ratio
            excess = 1 / (t + 2 / (t + 3 / (t + 4 / (t + 5 / t))))
            away = t + excess
            log_far = -t * t / 2 - math.log(_ROOT_TWO_PI * away)
        observed = likely * towards * (towards + t) + (1 - likely) * away * excess
    score = likely * towards - (1 - likely) * away
    loss = -likely * log_near - (1 - likely) * log_far
    if 0 < y < 1:
        loss += y * math.log(y) + (1 - y) * math.log1p(-y)
    return score if eta > 0 else -score, observed, towards * away, loss


@kernel
def _pushes(move: Floats, y: Floats, top: float) -> tuple[float, float]:
    outward = other = 0.0
    for i in range(len(y)):
        side = (y[i] == top) - (y[i] == 0) * 1.0
        outward = max(outward, side * move[i])
        other = max(other, abs(move[i]) - max(0.0, side * move[i]))
    return outward, other
