"""Poisson regression with absorbed effects: each Newton step is a read of sums by level."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...absorb.graph import surviving_levels
from ...absorb.sums import EffectSums
from ...absorb.within import identified_columns, solve_within
from ...arrays import Floats
from ...data.batch import ALL_ZERO_LEVEL
from ...data.dataset import ModelRuns
from ...data.design import Shape
from ...errors import InputError
from ...formula.spec import Model
from ...inference.covariances import with_sandwich
from ...inference.scores import Scores
from ...linalg.matrices import norms
from ...linalg.products import MAX_GRAM_CONDITION, Products, condition_of
from ...options import RegressOptions
from ...sketching.admission import admit
from ..estimate import Errors, Likelihood, Regression
from ..least_squares.absorbed import (
    FIRST_COLLINEAR,
    Demeaning,
    demeaning_of,
    predictor_of,
    warn_of_losses,
)
from ..least_squares.base import Estimate
from ..plans import estimate_of, exact_plan
from ..survey import learnt
from .design import Layout
from .deviance import Tally
from .diagnostics import MAX_READS, no_finite_point, require_same_rows, separated
from .irls import EXACTLY, WHOLE, Point, minimise
from .likelihood import Outcomes
from .working import ALIVE, ALL_ZERO, SINGLETON, Effect, Totalling, Working


@dataclass(frozen=True, eq=False)
class _Found:
    x: Floats
    demeaning: Demeaning
    ranges: Floats


def by_absorbing_newton(
    model: Model, runs: ModelRuns, options: RegressOptions, seed: int
) -> Estimate:
    if model.family.name != "poisson":
        raise InputError(
            f"A {model.family.name} model cannot absorb effects, as only least squares and Poisson "
            f"models can. Fit them as dummies instead: + C({model.effects[0].parts[0].text})."
        )
    model = learnt(model, runs, with_levels=True)
    width, reason = len(model.names), "Newton's method, with the effects absorbed in each step."
    admit(exact_plan(Shape(1, width, 1, False), reason), None, runs.runner)
    effects, means = _surviving_effects(model, runs)
    with np.errstate(all="ignore"):
        fitting = _Fitting(model, runs, effects, options.ridge)
        start, safe = fitting.start(means)
        penalty = (
            (lambda x: options.ridge * float(x[:width] @ x[:width])) if options.ridge else None
        )
        optimum = minimise(fitting.evaluate, start, safe, penalty, EXACTLY, MAX_READS)
    if optimum is None:
        raise no_finite_point()

    found, step = optimum.last.found, cast(Floats, optimum.last.step)[:width]
    demeaning, sandwich = found.demeaning, bool(model.clusters) or options.cov != "classical"
    by_qr = condition_of(Products(demeaning.within, False).root()[:, :-1]) > MAX_GRAM_CONDITION
    scores = Scores(model, demeaning.shift, step, demeaning.effects, sandwich, by_qr)
    total = runs.run(Working(scores, fitting.layout, found.x, effects), model, width + 1)
    worked, first = total.value, cast(Tally, fitting.first)
    require_same_rows(first, worked.tally)
    root, noise = worked.value.within.root().copy(), demeaning.noise(FIRST_COLLINEAR)
    kept = identified_columns(root[:, :-1], noise, bool(options.ridge))
    levels, deviance = [*map(len, demeaning.orders)], float(worked.tally.deviances[-1])
    solution = solve_within(root, kept, first.rows, options.ridge)
    slopes = optimum.x[:width]
    solution = replace(
        solution,
        basic=slopes[solution.factor.kept, None],
        absorbed=sum(levels) - len(levels) + 1,
        residual_norms=np.sqrt([max(0.0, deviance)]),
        total_norms=np.array([math.nan]),
        dispersion=1.0,
        converged=demeaning.converged,
    )
    warn_of_losses(model, solution, root, noise)
    solution = replace(solution, converged=optimum.converged and demeaning.converged)
    lost, errors = separated(optimum, solution, found.ranges, model), Errors()
    if sandwich:
        solution, errors = with_sandwich(solution, model, worked.value, options.cov, levels)

    predictor = predictor_of(model, demeaning, step)
    fixed = [
        replace(own, values=optimum.x[effect.places][effect.index.codes(own.levels)])
        for own, effect in zip(predictor.effects, effects, strict=True)
    ]
    predictor = replace(
        predictor, shift=fitting.layout.shift, slopes=slopes, at_shift=0.0, effects=(*fixed,)
    )
    likelihood = Likelihood(
        deviance, cast(Outcomes, first.outcomes).log_likelihood(deviance, 1.0), lost
    )
    spreads = np.r_[norms(root[:, :-1]), math.sqrt(demeaning.gram[-1, -1])]
    regression = Regression(
        predictor, spreads, errors, worked.left_out[SINGLETON], likelihood=likelihood
    )
    causes = total.causes + Counter({ALL_ZERO_LEVEL: worked.left_out[ALL_ZERO]})
    plan = exact_plan(Shape(runs.table.rows or 1, width, 1, False), reason)
    return estimate_of(solution, regression, plan, runs, options, seed, causes)


def _surviving_effects(model: Model, runs: ModelRuns) -> tuple[list[Effect], Floats]:
    """And each level's mean outcome. Dropping a level can doom another, which takes a new read."""
    effects: list[Effect] = []
    means, totals = np.empty(0), EffectSums(replace(model, products=()), weighted=True)
    while True:
        sums = runs.run(Totalling(totals, effects), model, 2).value
        if sums.shift is None:
            raise InputError(
                "Every row is a singleton, or in an absorbed level whose outcomes are all zero, so "
                "nothing is left to estimate from. Absorb something coarser."
            )
        if not effects:
            edges = [*itertools.accumulate(map(len, sums.indexes), initial=len(model.names))]
            pairs = zip(sums.indexes, itertools.pairwise(edges), strict=True)
            effects = [Effect(own, np.zeros(len(own), np.int32), slice(*at)) for own, at in pairs]
            means = np.zeros(edges[-1])
        counts = [table[:, -1] for table in sums.by_level]
        alive = [np.ones(len(own), bool) for own in counts]
        if runs.options.singletons == "drop":
            links = {pair: own.matrices(sums.shape(pair))[0] for pair, own in sums.pairs.items()}
            alive = surviving_levels(counts, links)
        earlier, effects, doomed = effects, [], False
        for effect, index, table, own in zip(
            earlier, sums.indexes, sums.by_level, alive, strict=True
        ):
            codes, fates = effect.index.codes(index.levels()), effect.fates.copy()
            fates[codes] = np.where(table[:, -2] == 0, ALL_ZERO, np.where(own, ALIVE, SINGLETON))
            means[effect.places][codes] = table[:, -2] / table[:, -1]
            effects.append(replace(effect, fates=fates))
            doomed |= bool(fates[codes].any())
        if not doomed:
            return effects, means


class _Fitting:
    """The unknowns are the slopes, and then each effect's levels."""

    def __init__(self, model: Model, runs: ModelRuns, effects: list[Effect], ridge: float) -> None:
        self._model, self._runs, self._effects, self._ridge = model, runs, effects, ridge
        self.layout, self.first = (
            Layout(model, np.zeros(len(model.names))),
            cast(Tally | None, None),
        )

    def start(self, means: Floats) -> tuple[Floats, Floats]:
        """The fit to the logarithms of the outcomes, and a constant to fall back on."""
        point = self._read(np.zeros_like(means), None, WHOLE, means)
        if point.step is None:
            raise no_finite_point()
        safe = np.zeros_like(means)
        safe[self._effects[0].places] = math.log(means[means > 0].mean())
        return point.step, safe

    def evaluate(self, x: Floats, move: Floats, shares: tuple[float, ...]) -> Point[_Found]:
        return self._read(x, move, shares, None)

    def _read(
        self, x: Floats, move: Floats | None, shares: tuple[float, ...], means: Floats | None
    ) -> Point[_Found]:
        model, width = self._model, len(self.layout.shift)
        each = Working(
            EffectSums(model, weighted=True), self.layout, x, self._effects, move, shares, means
        )
        worked = self._runs.run(each, model, width + 2).value
        sums, tally = worked.value, worked.tally
        self.first = self.first or tally
        require_same_rows(self.first, tally)
        point = Point(
            tally.deviances,
            tally.outward,
            tally.other,
            None,
            0.0,
            math.inf,
            1.0,
            cast(_Found, None),
        )
        if not np.isfinite(sums.gram).all():
            return point
        demeaning = demeaning_of(model, sums, drop_singletons=False)
        if means is not None:
            numbers, shift = self.layout.numbers, np.zeros(width)
            shift[numbers] = demeaning.shift[numbers]
            self.layout = Layout(model, shift)
        root = Products(demeaning.within, False).root()
        kept = identified_columns(root[:, :-1], demeaning.noise(FIRST_COLLINEAR), bool(self._ridge))
        root[:, -1] += root[:, :-1] @ x[:width]  # the penalty is on the whole of the slopes
        step = np.zeros_like(x)
        step[:width] = slopes = (
            solve_within(root, kept, tally.rows, self._ridge).unknowns[:, 0] - x[:width]
        )
        constant = demeaning.shift[-1] + (self.layout.shift - demeaning.shift[:-1]) @ slopes
        # The rows' scores times the step are the gain, as the information times it is the gradient.
        gain = slopes @ (demeaning.gram[:-2, -2] + demeaning.shift[-1] * demeaning.gram[:-2, -1])
        gain -= self._ridge * x[:width] @ slopes
        for j, (effect, own) in enumerate(zip(self._effects, demeaning.effects, strict=True)):
            values, table = own.projection @ np.r_[-slopes, 1.0], sums.by_level[j]
            scores = table[:, -3] + demeaning.shift[-1] * table[:, -2]
            gain += scores @ (values + demeaning.shift[-1] * (j == 0))
            step[effect.places][effect.index.codes(own.index.levels())] = values + constant * (
                j == 0
            )
        found = _Found(x, demeaning, worked.ranges)
        return (
            replace(point, step=step, gain=abs(gain), found=found)
            if np.isfinite(step).all()
            else point
        )
