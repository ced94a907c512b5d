"""A GLM with no absorbed effects: a sample, one read in waves, and then Newton's reads."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ...arrays import Floats
from ...data.batch import Batch, LongIds
from ...data.dataset import ModelRuns
from ...data.design import Shape
from ...engine.blas import blas_threads_for
from ...engine.reduction import Partial
from ...errors import InputError
from ...formula.spec import Model
from ...inference.covariances import with_sandwich
from ...inference.scores import Scores
from ...linalg.columns import Columns
from ...linalg.matrices import cholesky_if_benign, norms, product
from ...linalg.products import Products
from ...linalg.solution import Solution
from ...linalg.solve import solve_triangle
from ...linalg.spread import Isotropic
from ...options import RegressOptions
from ...sketching.admission import admit
from ...sketching.hessians import hessian_operator
from ...sketching.plans import Plan
from ...sketching.waves import chunks_of
from ..estimate import Errors, Likelihood, LinearPredictor, Regression
from ..least_squares.base import Estimate
from ..least_squares.conjugate_gradients import SHARE_OF_STD_ERROR, worst_of_all
from ..plans import estimate_of, exact_plan
from ..survey import check_levels, knowing_levels, learnt, levels_among
from .derivatives import Newton, NewtonSums
from .design import Layout
from .deviance import Tally
from .diagnostics import MAX_READS, no_finite_point, require_same_rows, require_variation, separated
from .hessians import FactoredHessian, GramHessian
from .irls import EXACTLY, SAFE_REACH, WHOLE, Optimum, Point, Tolerance, minimise
from .likelihood import Outcomes
from .start import Start, sample_of, start_from
from .waves import FirstRead, read_in_waves
from .working import Working

_STATISTICAL = Tolerance(0.02, SHARE_OF_STD_ERROR / 4)
_MIN_SAMPLES = 4
"""With no more rows than this many samples, the sample's estimate is as good as a first read's."""
_MIN_SKETCHED_WIDTH, _MIN_SKETCHED_CHUNKS, _MIN_COMPRESSION = 128, 32, 16
_MAX_GRADIENT_READS, _MAX_DRIFT = 5, 0.1
_EXACT = "Newton's method, with exact Hessians."


def by_newton(model: Model, runs: ModelRuns, options: RegressOptions, seed: int) -> Estimate:
    if runs.table.rows is not None and model.coded and not any(map(model.unlearnt, model.needed)):
        try:  # a sample usually has every level, which saves the read that would find them
            sample = sample_of(model, runs, seed)
            counts = levels_among(sample, model, runs.table)
            finish = _optimised(knowing_levels(model, counts), sample, runs, options, seed)
        except LongIds:
            raise
        except InputError:
            pass  # any other fault shows again below
        else:
            check_levels(knowing_levels(model, counts), runs.table, counts)
            return finish()
    model = learnt(model, runs, with_levels=True)
    runs.table = runs.table.counted(runs.runner.compute, runs.runner.remote)
    return _optimised(model, sample_of(model, runs, seed), runs, options, seed)()


def _optimised(
    model: Model, sample: list[Batch], runs: ModelRuns, options: RegressOptions, seed: int
) -> Callable[[], Estimate]:
    """Returns what finds the errors, and gives any warnings."""
    shape = Shape(runs.table.rows or 1, len(model.names), 1, model.intercept)
    plan = admit(exact_plan(shape, _EXACT), None, runs.runner)
    with blas_threads_for(shape.d), np.errstate(all="ignore"):
        start = start_from(sample, model, options.ridge / shape.n)
        sample.clear()
        fitting = _Fitting(start.layout, runs, options, seed)
        return partial(fitting.estimate, *fitting.optimum(start, plan))


@dataclass(frozen=True, eq=False)
class _Found:
    total: Partial[NewtonSums]
    roots: dict[str, Floats]
    """The R factor of each kind of information."""
    sketch_rows: int | None = None
    noise: float = 0.0
    """What a sketched Hessian leaves of the step's error, in each whitened direction."""


class _Fitting:
    def __init__(self, layout: Layout, runs: ModelRuns, options: RegressOptions, seed: int) -> None:
        self._layout, self._runs, self._options, self._seed = layout, runs, options, seed
        model = self._model = layout.model
        self._sandwich = bool(model.clusters) or options.cov != "classical"
        # As in statsmodels, classical errors come from the expected information.
        self._reported = "observed" if self._sandwich or model.family.is_canonical else "expected"
        self._columns = Columns(len(layout.shift), 1, model.intercept, np.r_[layout.shift, 0.0])
        self._penalty = options.ridge * (np.arange(layout.unknowns) >= model.intercept)
        self._first: Tally | None = None
        self._by_qr = False

    def optimum(self, start: Start, plan: Plan) -> tuple[Optimum[_Found], Plan]:
        runs, x, trusted, chunks = self._runs, start.x, False, len(chunks_of(self._runs.table))
        if plan.n_rows > _MIN_SAMPLES * start.rows and chunks > 1:
            dense = replace(start, layout=replace(start.layout, with_codes=False))
            operator = hessian_operator(dense.layout, self._seed)
            sketching = self._is_for_sketching(plan.n_rows // operator.sketch_rows, chunks)
            sketcher, ridge = operator if sketching else None, self._options.ridge
            if first := read_in_waves(
                dense if sketching else start, runs, ridge, self._seed, sketcher
            ):
                self._note(first.tally)
                x, trusted = first.x, first.drift < _MAX_DRIFT
                self._by_qr = cholesky_if_benign(first.hessian) is None
                if sketching and trusted and (found := self._by_gradients(first, start.x)):
                    reason = "Newton's method, with exact gradients and a sketched Hessian."
                    plan = replace(plan, method="progressive", exact=False, reason=reason)
                    return found, replace(
                        plan, sketch_rows=operator.sketch_rows, pool_size=operator.pool_size
                    )
        tolerance = EXACTLY if self._options.accuracy == "full" or self._sandwich else _STATISTICAL
        penalty = (lambda x: float(self._penalty @ x**2)) if self._options.ridge else None
        optimum = minimise(self._evaluate, x, start.null, penalty, tolerance, MAX_READS, trusted)
        if optimum is None:
            raise no_finite_point()
        return optimum, plan

    def estimate(self, optimum: Optimum[_Found], plan: Plan) -> Estimate:
        model, last, x = self._model, optimum.last, optimum.x
        found, step = last.found, cast(Floats, last.step)
        sums, root = found.total.value, found.roots[self._reported]
        solution = self._factored(root, sums.tally.rows)
        kept, null = solution.factor.kept, solution.factor.null
        fall = 2 * sums.gradient @ step - np.square(found.roots["observed"] @ step).sum()
        deviance = max(0.0, float(last.deviances[-1] - fall))
        solution = replace(
            solution,
            basic=(x - null @ np.delete(x, kept))[kept, None],
            residual_norms=np.sqrt([deviance]),
            total_norms=np.array([math.nan]),
            dispersion=last.dispersion,
            converged=optimum.converged,
            spread=Isotropic(np.array([found.noise])),
            sketch_rows=found.sketch_rows,
            eps=None if found.sketch_rows else 0.0,
        )
        lost, errors = separated(optimum, solution, sums.ranges, model), Errors()
        if self._sandwich:
            shift = np.r_[self._layout.shift, np.zeros(1 + model.intercept)]
            by_qr = self._by_qr and not model.clusters
            scores = Scores(model, shift, np.zeros(len(x)), (), True, by_qr)
            worked = self._runs.run(Working(scores, self._layout, x), model, len(shift)).value
            self._note(worked.tally)
            solution, errors = with_sandwich(solution, model, worked.value, self._options.cov, [])
        outcomes, ones = cast(Outcomes, cast(Tally, self._first).outcomes), int(model.intercept)
        likelihood = Likelihood(deviance, outcomes.log_likelihood(deviance, last.dispersion), lost)
        x = solution.unknowns[:, 0]
        predictor = LinearPredictor(model, self._layout.shift, x[ones:], float(x[0]) * ones)
        spreads = np.r_[norms(root[ones:, ones:]), abs(root[0, 0]) if ones else 0.0]
        regression = Regression(predictor, spreads, errors, likelihood=likelihood)
        return estimate_of(
            solution, regression, plan, self._runs, self._options, self._seed, found.total.causes
        )

    def _is_for_sketching(self, compression: int, chunks: int) -> bool:
        options, layout = self._options, self._layout
        if options.accuracy == "full" or self._sandwich or compression < _MIN_COMPRESSION:
            return False
        is_wide = len(layout.numbers) >= _MIN_SKETCHED_WIDTH and not layout.categories
        is_cheaper = is_wide and chunks >= _MIN_SKETCHED_CHUNKS
        return options.method == "progressive" or (options.method == "auto" and is_cheaper)

    def _by_gradients(self, first: FirstRead, earlier: Floats) -> Optimum[_Found] | None:
        """Steps with the sketched Hessian. None if they do not shrink as they should."""
        if (root := cholesky_if_benign(first.hessian)) is None or not root.diagonal().all():
            return None
        x, move, gain = first.x, None, math.inf
        roots, solution = (
            dict.fromkeys(("observed", "expected"), root),
            self._factored(root, first.tally.rows),
        )
        for _ in range(_MAX_GRADIENT_READS):
            total = self._read(Newton(self._layout, x, move, WHOLE, ()))
            point = self._point(_Found(total, roots), x, solution)
            if point.step is None or not point.gain < gain / 4 or point.reach > 5 * SAFE_REACH:
                break
            # Twice what a fresh sketch would leave, as this one also shaped the step.
            noise = 2 * math.sqrt(1.25 * point.gain / first.sketch_rows)
            allowed = SHARE_OF_STD_ERROR * math.sqrt(point.dispersion) / worst_of_all(len(x))
            if move is not None and point.reach < SAFE_REACH / 2 and noise <= allowed:
                found = _Found(total, roots, round(first.sketch_rows), noise)
                return Optimum(x + point.step, replace(point, found=found), True)
            x, move, gain = x + point.step, point.step, point.gain
        return None

    def _evaluate(self, x: Floats, move: Floats, shares: tuple[float, ...]) -> Point[_Found]:
        kinds = tuple(dict.fromkeys(("observed", self._reported)))
        layout = replace(self._layout, with_codes=not self._by_qr)
        hessian = FactoredHessian if self._by_qr else GramHessian
        total = self._read(Newton(layout, x, move, shares, kinds, hessian, with_ranges=True))
        sums = total.value
        if not np.isfinite(np.r_[sums.gradient, sums.tally.deviances[-1]]).all():
            return self._point(_Found(total, {}), x, None)
        benign = {kind: _root_of(each, sums.ranges) for kind, each in sums.information.items()}
        was_by_qr, self._by_qr = self._by_qr, any(root is None for root in benign.values())
        if self._by_qr and not was_by_qr:
            return self._evaluate(x, move, shares)
        roots = {
            k: each.matrix if was_by_qr else cast(Floats, benign[k])
            for k, each in sums.information.items()
        }
        is_finite = all(np.isfinite(root).all() for root in roots.values())
        solution = self._factored(roots["observed"], sums.tally.rows) if is_finite else None
        return self._point(_Found(total, roots), x, solution)

    def _read(self, each: Newton) -> Partial[NewtonSums]:
        each = replace(each, with_outcomes=not self._first)
        total = self._runs.run(each, self._model, each.layout.unknowns)
        self._note(total.value.tally)
        return total

    def _note(self, tally: Tally) -> None:
        if not self._first:
            self._first = tally
            require_variation(cast(Outcomes, tally.outcomes), self._model)
        require_same_rows(self._first, tally)

    def _point(self, found: _Found, x: Floats, solution: Solution | None) -> Point[_Found]:
        sums, tally = found.total.value, found.total.value.tally
        point = Point(tally.deviances, tally.outward, tally.other, None, 0.0, math.inf, 1.0, found)
        if solution is None:
            return point
        factor, step = solution.factor, np.zeros(len(x))
        whitened = factor.inverse.T @ (sums.gradient - self._penalty * x)[factor.kept]
        step[factor.kept] = factor.inverse @ whitened
        if not np.isfinite(step).all():
            return point
        dispersion = (
            tally.pearson / solution.residual_freedom if self._model.family.has_dispersion else 1.0
        )
        bound = self._layout.reach(step, sums.ranges)
        return replace(
            point, step=step, gain=float(whitened @ whitened), bound=bound, dispersion=dispersion
        )

    def _factored(self, root: Floats, rows: int) -> Solution:
        """With no coefficients yet."""
        triangle = np.pad(root, (0, 1))
        return solve_triangle(triangle, self._columns, rows, min(rows, 2**14), self._options.ridge)


def _root_of(information: Products, ranges: Floats) -> Floats | None:
    """From its Gram matrix. None if that would lose too many digits, or has underflowed."""
    matrix = information.matrix
    gram = product(matrix.T, matrix) if information.by_qr else matrix
    return None if ((gram.diagonal() == 0) & (ranges > 0)).any() else cholesky_if_benign(gram)
