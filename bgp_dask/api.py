"""The recipes."""

import math
import secrets
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from . import checks, engine, planner, solver
from .errors import InputError, warn
from .planner import Plan
from .report.progress import progress_callback
from .results import Fit
from .results.prediction import Predictor
from .sources import Design, all_in_driver_memory, open_design

_SEED_BITS = 53  # survives a trip through any JSON reader
_MOST_NAMES_IN_A_WARNING = 30


def lstsq(
    A: Any,
    b: Any,
    *,
    intercept: bool = False,
    weights: Any = None,
    ridge: float = 0.0,
    features: Any = None,
    categorical: Any = None,
    missing: str = "raise",
    storage_options: dict[str, Any] | None = None,
    csv_options: dict[str, Any] | None = None,
    absent_chunks: str = "warn",
    eps: float | None = None,
    delta: float = 0.05,
    sketch_rows: int | None = None,
    pool_size: int | None = None,
    rule: str = "calibrated",
    constants: tuple[float, float] | None = None,
    method: str = "butterfly",
    accuracy: str = "sketch",
    cov: str = "classical",
    seed: int | None = None,
    client: Any = None,
    progress: Any = None,
) -> Fit:
    """Minimise ‖Ax − b‖ through a sketch, and say how far x may be from the exact answer.

    Parameters
    ----------
    A, b
        n × d, and n or n × k: NumPy, Dask or zarr arrays. Or A is a table, and b names one or
        more of its columns: a pandas, Dask or Arrow frame, an xarray Dataset or a zarr group.
        Either may be a path, URL, glob or list of zarr stores, or Parquet, CSV or .npy files.
    intercept
        Also fit a constant.
    weights
        Precision weights, one per row: an array, a path or a column's name. A row of weight 0
        is left out.
    ridge
        Adds ridge·‖coef‖² to the loss, like scikit-learn's alpha. The intercept is spared.
    missing
        "raise" an error at a NaN, or "drop" its row and count it in `Fit.n_dropped`.
    features
        The names or positions of the columns of A to use. By default, all but the targets.
    categorical
        Features of a table that become dummies although they are not text, such as a month.
    storage_options
        Passed to fsspec when a URL is opened.
    csv_options
        Settles what a CSV file leaves ambiguous: encoding, separator, decimal, header,
        skip_rows, skip_footer, na_values or date_format.
    absent_chunks
        zarr reads a chunk that was never written as the fill value. "warn" about that,
        "raise" an error, or "fill" in silence.
    eps, delta, sketch_rows, pool_size, rule, constants, method
        The sketch: see `plan`.
    accuracy
        "sketch" reads the data once. "statistical" refines until every coefficient is within a
        tenth of its standard error of the exact one, and "full" to the last digits.
    cov
        "classical" standard errors, or robust ones, "HC0" or "HC1". These take two more passes,
        which make the coefficients exact as well.
    seed
        The same seed and sizes give the same fit. None draws a fresh one, kept in `Fit.seed`.
    client
        A `distributed.Client`. Without one, Dask's default client, or else local threads.
    progress
        True for a bar on stderr, or a function of (stage, tasks done, tasks in all).
    """
    if b is None:
        raise InputError("b is None. Pass an array, a zarr array's path, or a column's name.")
    seed = secrets.randbits(_SEED_BITS) if seed is None else _checked_seed(seed)
    ridge = checks.real_between("ridge", ridge, 0, math.inf, with_low=True)
    checks.one_of("accuracy", accuracy, ("sketch", "statistical", "full"))
    checks.one_of("cov", cov, ("classical", "HC0", "HC1"))
    with progress_callback(progress) as report:
        runner = engine.open_runner(client, report, all_in_driver_memory(A, b, weights))
        design = open_design(
            A,
            b,
            compute=runner.compute,
            remote=runner.remote,
            intercept=intercept,
            weights=weights,
            features=features,
            categorical=categorical,
            missing=missing,
            storage_options=storage_options,
            csv_options=csv_options,
            absent_chunks=absent_chunks,
        )
        sizes = _sizes_for(
            design,
            eps=eps,
            delta=delta,
            sketch_rows=sketch_rows,
            pool_size=pool_size,
            rule=rule,
            constants=constants,
            method=method,
        )
        refined = accuracy != "sketch" or cov != "classical"
        pass_plan = engine.admit(replace(sizes, exact=True), design, runner) if refined else None
        plan = engine.admit(sizes, design, runner)
        if intercept:
            design = design.shifted(engine.typical_values(design, plan, runner))
        columns = solver.Columns(plan.n_columns, plan.targets, plan.intercept, design.recipe.shift)
        if plan.exact:
            total = engine.exact_triangle(design, plan, runner)
            solve = solver.solve_exact
        else:
            total, plan = engine.make_sketch(design, plan, seed, runner)
            solve = partial(solver.solve_sketch, eps=plan.eps)
        engine.require_rows(total)
        solution, passes = solve(engine.finite_value(total), columns, total.kept, ridge=ridge), 1
        if pass_plan:
            data = engine.DataPasses(design, pass_plan, runner, total, solution.data_column_norms)
            solution = solver.refine(solution, data, accuracy, cov)
            passes = data.count
    _warn_of_absent_chunks(design, total)
    _warn_of_collinearity(design, solution)
    return Fit(
        solution,
        predictor=Predictor.of(design),
        target_names=design.target_names,
        single_target=design.single_target,
        n_dropped=total.dropped,
        plan=plan,
        seed=seed,
        passes=design.opening_passes + passes,
        accuracy=accuracy,
        cov=cov,
    )


def apply_sketch(A: Any, plan: Plan, *, seed: int = 0) -> da.Array:
    """S·A as a lazy Dask array of `plan.sketch_rows` rows: the bare operator.

    A has `plan.n_rows` rows and any number of columns. The same plan and seed give the same S
    as in `lstsq`.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from bgp_dask.plan; got a {type(plan).__name__}.")
    seed = _checked_seed(seed)

    def measure(*work: Any) -> list[Any]:
        return engine.open_runner(None, None, False).compute(*work)

    design = open_design(A, None, compute=measure, remote=False, absent_chunks="fill")
    if design.n_rows != plan.n_rows:
        raise InputError(
            f"A has {design.n_rows:,} rows but the plan is for {plan.n_rows:,}. Make a plan for A."
        )
    bare = replace(plan, n_columns=design.recipe.width, targets=0, intercept=False, exact=False)
    sketch = engine.lazy_sketch(design, bare, seed)
    return sketch[:, 0] if design.matrices[0].is_vector else sketch


def dry_run(A: Any, b: Any, client: Any, data: dict[str, Any], sizing: dict[str, Any]) -> Plan:
    """The plan that `lstsq` would follow, with a warning in place of its refusal. b may be None."""
    runner = engine.open_runner(client, None, all_in_driver_memory(A, b))
    design = open_design(A, b, compute=runner.compute, remote=runner.remote, **data)
    return _admitted_or_warned(_sizes_for(design, **sizing), design, runner)


def fitted_to_cluster(sizes: Plan, client: Any) -> Plan:
    """As `dry_run`, for a shape alone."""
    return _admitted_or_warned(sizes, None, engine.open_runner(client, None, False))


def _admitted_or_warned(sizes: Plan, design: Design | None, runner: engine.Runner) -> Plan:
    try:
        return engine.admit(sizes, design, runner)
    except InputError as refusal:
        warn(f"This plan would be refused here. {refusal}")
        return sizes


def _sizes_for(design: Design, **sizing: Any) -> Plan:
    d, targets = len(design.feature_names), len(design.target_names) or 1
    return planner.plan(
        design.n_rows, d, targets=targets, intercept=design.recipe.intercept, **sizing
    )


def _checked_seed(seed: Any) -> int:
    return checks.whole_number("seed", seed, 0, 2**256)


def _warn_of_absent_chunks(design: Design, total: engine.Partial) -> None:
    if not design.warn_absent:
        return
    for index, count in sorted(Counter(index for index, _ in total.absent).items()):
        warn(
            f"{count:,} chunk{'s' * (count > 1)} absent from the store of "
            f"{design.matrices[index].label} read as its fill value. That is right for a sparse "
            'store, and wrong for an unfinished one. Pass absent_chunks="fill" or "raise".'
        )


def _warn_of_collinearity(design: Design, solution: solver.Solution) -> None:
    columns, factor = solution.columns, solution.factor
    if factor.rank == columns.unknowns:
        return
    names = ["the intercept"] * columns.intercept + [repr(name) for name in design.feature_names]
    lost = [names[i] for i in np.flatnonzero(~factor.identified(columns.coefficient_directions()))]
    more = len(lost) - _MOST_NAMES_IN_A_WARNING
    warn(
        f"The design has rank {factor.rank}, not {columns.unknowns}. These are collinear: "
        f"{', '.join(lost[:_MOST_NAMES_IN_A_WARNING])}{f' and {more} more' if more > 0 else ''}. "
        "This is the minimum-norm solution, and they have no error bars. Drop redundant columns."
    )
