"""Poisson regression with absorbed effects. Each step of IRLS is one read of sums by level.

The unknowns are the slopes, and then the levels of each effect.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...absorb.demeaning import ROUGHLY_COLLINEAR, Demeaning, demeaning_of, warn_of_lost_terms
from ...absorb.sums import EffectSums
from ...absorb.within import identified_columns, solve_within
from ...arrays import Floats
from ...data.dataset import Dataset
from ...data.reads import Steps, read
from ...errors import InputError
from ...formula.spec import Spec
from ...inference.scores import Scores
from ...linalg.matrices import norms
from ...linalg.products import MAX_GRAM_CONDITION, condition_of
from ...linalg.solution import Solution
from ...sketching.admission import admit_on
from ...sketching.plans import exact_plan
from ..estimate import Estimate, Likelihood, LinearPredictor, Settings, shape_of
from ..survey import learn_from_data
from .design import Design
from .deviance import WHOLE_MOVE, DevianceSums
from .diagnostics import find_separated, require_found
from .irls import FULL_TOLERANCE, MAX_READS, NewtonStep, irls
from .likelihood import SaturatedLikelihood
from .usable_levels import ALL_ZERO, SINGLETON, EffectLevels, usable_levels
from .working import WorkingResponse

_REASON = "Newton's method, with the effects absorbed in each step."
_ALL_ZERO_LEVEL = "an absorbed level's outcomes are all zero"


def absorbed_glm(data: Dataset, spec: Spec, settings: Settings) -> Steps[Estimate]:
    """Fit a Poisson model with absorbed effects by maximum likelihood."""
    if spec.family.name != "poisson":
        raise InputError(
            f"A {spec.family.name} model cannot absorb effects, as only least squares and Poisson "
            f"models can. Fit them as dummies instead: + C({spec.effects[0].parts[0].text})."
        )
    spec, ridge = (yield from learn_from_data(data, spec)), settings.options.ridge
    admit_on(exact_plan(shape_of(data, spec), _REASON), data.runner)
    effects, means = yield from usable_levels(spec, settings.drop_singletons)
    solver, width = AbsorbingSolver(spec, effects, ridge), spec.n_features
    with np.errstate(all="ignore"):
        start, fallback = yield from solver.start(means)
        found = yield from irls(solver, start, fallback, FULL_TOLERANCE, MAX_READS)
    optimum = require_found(found)

    # One more read takes the effects off each row, for a Hessian with all its digits.
    last = optimum.step.details
    change, slopes = optimum.step.change[:width], optimum.theta[:width]
    demeaning, kind = last.demeaning, settings.sandwich_kind(spec)
    by_qr = condition_of(demeaning.within_root()[:, :-1]) > MAX_GRAM_CONDITION
    covariance = kind(spec, last.solution, demeaning.effects, by_qr) if kind else None
    residual = np.r_[-change, 1.0][:, None]
    scores = Scores(spec, demeaning.shift, residual, covariance, demeaning.effects, by_qr)
    working = WorkingResponse(scores, solver.design, last.theta, effects)
    total = yield from read(working, stage=scores.stage)
    sums, deviance = total.value.inner, float(total.value.deviance.deviances[-1])
    root, noise = sums.within.root().copy(), demeaning.noise(ROUGHLY_COLLINEAR)
    solution = solve_within(
        root, identified_columns(root[:, :-1], noise, bool(ridge)), sums.rows, ridge
    )
    solution = replace(
        solution,
        kept_coefficients=slopes[solution.factor.kept, None],
        absorbed_df=demeaning.absorbed_freedom,
        residual_norms=np.sqrt([max(0.0, deviance)]),
        total_norms=np.array([math.nan]),
        dispersion=1.0,
        converged=demeaning.converged,
    )
    warn_of_lost_terms(spec, solution, root, noise)
    solution = replace(solution, converged=optimum.converged and demeaning.converged)
    separated = find_separated(optimum, solution, last.max_sizes, spec)

    absorbed = demeaning.fixed_effects(change)
    values = (
        replace(own, values=optimum.theta[effect.places][effect.index.codes(own.levels)])
        for own, effect in zip(absorbed.effects, effects, strict=True)
    )
    absorbed, left_out = replace(absorbed, effects=(*values,)), total.value.left_out
    dropped = {**total.counts.dropped, _ALL_ZERO_LEVEL: left_out[ALL_ZERO]}
    log_likelihood = cast(SaturatedLikelihood, solver.outcomes).log_likelihood(deviance, 1.0)
    estimate = Estimate(
        spec=spec,
        solution=solution,
        predictor=LinearPredictor(solver.design.shift, slopes[:, None], np.zeros(1), absorbed),
        plan=exact_plan(shape_of(data, spec), _REASON),
        dropped={cause: rows for cause, rows in sorted(dropped.items()) if rows},
        spreads=np.r_[norms(root[:, :-1]), math.sqrt(demeaning.gram[-1, -1])],
        singletons=left_out[SINGLETON],
        likelihood=Likelihood(deviance, log_likelihood, separated),
    )
    return estimate.with_errors(covariance.errors(sums.meat, solution)) if covariance else estimate


@dataclass(frozen=True, eq=False)
class _WorkingFit:
    """The weighted least-squares fit that a step came from."""

    theta: Floats
    """The unknowns at which its weights were taken."""
    demeaning: Demeaning
    solution: Solution
    max_sizes: Floats


class AbsorbingSolver:
    """The inner solver that fits the working residuals with the effects absorbed."""

    def __init__(self, spec: Spec, effects: list[EffectLevels], ridge: float) -> None:
        self._spec, self._effects, self._ridge = spec, effects, ridge
        self.design = Design(spec, np.zeros(spec.n_features))
        self.outcomes: SaturatedLikelihood | None = None
        """What the first read found of the outcomes."""

    def start(self, level_means: Floats) -> Steps[tuple[Floats, Floats]]:
        """Return the fit to the logarithms of the outcomes, and a constant to fall back on."""
        nothing = np.zeros_like(level_means)
        sums, step = yield from self._step(nothing, None, WHOLE_MOVE, level_means)
        self.outcomes, fallback = sums.outcomes, nothing.copy()
        fallback[self._effects[0].places] = math.log(level_means[level_means > 0].mean())
        return require_found(step).change, fallback

    def penalty(self, theta: Floats) -> float | None:
        slopes = theta[: self._spec.n_features]
        return self._ridge * float(slopes @ slopes) if self._ridge else None

    def step_at(
        self, theta: Floats, move: Floats, fractions: tuple[float, ...]
    ) -> Steps[tuple[DevianceSums, NewtonStep[_WorkingFit] | None]]:
        return self._step(theta, move, fractions, None)

    def _step(
        self, theta: Floats, move: Floats | None, fractions: tuple[float, ...], means: Floats | None
    ) -> Steps[tuple[DevianceSums, NewtonStep[_WorkingFit] | None]]:
        """Return what `step_at` does. Only the first read has `means`, the levels' outcomes."""
        spec, width, ridge = self._spec, self._spec.n_features, self._ridge
        inner = EffectSums(spec, weighted=True)
        wanted = WorkingResponse(inner, self.design, theta, self._effects, move, fractions, means)
        found = (yield from read(wanted)).value
        sums = found.inner
        if not np.isfinite(sums.gram).all():
            return found.deviance, None
        demeaning = demeaning_of(spec, sums, drop_singletons=False)
        shift, y_shift = demeaning.shift[:-1], demeaning.shift[-1]
        if means is not None:  # the first read chooses the design's shift
            self.design = Design(spec, np.zeros(width))
            self.design.shift[spec.number_places] = shift[spec.number_places]
        root = demeaning.within_root()
        kept = identified_columns(root[:, :-1], demeaning.noise(ROUGHLY_COLLINEAR), bool(ridge))
        root[:, -1] += root[:, :-1] @ theta[:width]  # the penalty is on the whole of the slopes
        solution = solve_within(root, kept, found.deviance.rows, ridge)
        change = np.zeros_like(theta)
        change[:width] = slopes = solution.unknowns[:, 0] - theta[:width]
        constant = y_shift + (self.design.shift - shift) @ slopes  # it goes to the first effect
        # The gain is the gradient times the step, and the gradient is [X, D]ᵀ times the scores.
        gain = slopes @ (demeaning.gram[:-2, -2] + y_shift * demeaning.gram[:-2, -1])
        gain -= ridge * theta[:width] @ slopes
        for j, (effect, own) in enumerate(zip(self._effects, demeaning.effects, strict=True)):
            values, table = own.by_level @ np.r_[-slopes, 1.0], sums.by_level[j]
            gain += (table[:, -3] + y_shift * table[:, -2]) @ (values + y_shift * (j == 0))
            codes = effect.index.codes(own.index.levels())
            change[effect.places][codes] = values + constant * (j == 0)
        if not np.isfinite(change).all():
            return found.deviance, None
        details = _WorkingFit(theta, demeaning, solution, found.max_sizes)
        return found.deviance, NewtonStep(change, abs(gain), math.inf, 1.0, details)
