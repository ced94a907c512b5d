"""The recipes."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da

from . import checks, engine, planner, sketches, solver
from .errors import InputError
from .keywords import sizing_and_data
from .planner import Plan
from .report.progress import progress_callback
from .results import Fit, Sketch
from .sources import Design, all_in_driver_memory, open_design
from .sources.listing import looks_like_path
from .sources.outputs import require_outside
from .store import Record, Run, Shelf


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
        skip_rows, skip_footer, na_values, keep_default_na or date_format.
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
    return fit_and_first_pass(**locals())[0]


def fit_and_first_pass(
    A: Any,
    b: Any,
    *,
    ridge: float,
    accuracy: str,
    cov: str = "classical",
    seed: int | None,
    client: Any = None,
    progress: Any = None,
    **options: Any,
) -> tuple[Fit, Record]:
    """`lstsq`: sketch, solve, refine. If the plan is exact, the record holds an R factor."""
    seed = checks.seed_or_fresh(seed)
    ridge = checks.real_between("ridge", ridge, 0, math.inf, with_low=True)
    checks.one_of("accuracy", accuracy, ("sketch", "statistical", "full"))
    checks.one_of("cov", cov, ("classical", "HC0", "HC1"))
    sizing, data = sizing_and_data(options)
    with progress_callback(progress) as report:
        design, runner = _opened(A, b, client, report, data)
        sizes = planner.plan(**design.shape, **sizing)
        refined = accuracy != "sketch" or cov != "classical"
        pass_plan = engine.admit(replace(sizes, exact=True), design, runner) if refined else None
        plan = engine.admit(sizes, design, runner)
        if plan.intercept:
            design = design.shifted(engine.typical_values(design, plan, runner))
        if plan.exact:
            total = engine.exact_triangle(design, plan, runner)
            solve = solver.solve_exact
        else:
            total, plan = engine.make_sketch(design, plan, seed, runner)
            solve = partial(solver.solve_sketch, eps=plan.eps)
        engine.require_rows(total, design, runner)
        first_pass = sketches.filled(sketches.blank_record(design, plan, seed), total)
        columns = solver.Columns(plan.n_columns, plan.targets, plan.intercept, first_pass.shift)
        solution, passes = solve(first_pass.values, columns, total.kept, ridge=ridge), 1
        if pass_plan:
            rows = engine.DataPasses(design, pass_plan, runner, total, solution.data_column_norms)
            solution = solver.refine(solution, rows, accuracy, cov)
            passes = rows.count
    engine.warn_of_absent_chunks(design, total)
    passes += design.opening_passes
    fit = Fit(
        solution,
        design.encoding,
        first_pass,
        plan=plan,
        seed=seed,
        passes=passes,
        accuracy=accuracy,
        cov=cov,
    )
    return fit, first_pass


def sketch(
    A: Any,
    b: Any,
    *,
    intercept: bool = False,
    weights: Any = None,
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
    seed: int | None = None,
    out: Any = None,
    overwrite: bool = False,
    client: Any = None,
    progress: Any = None,
) -> Sketch:
    """Read the data once, and return a `Sketch` that can be solved, grown and stored.

    The options are `lstsq`'s, but the data is sketched however few its rows, and the default
    `sketch_rows` does not depend on them: appending can never raise it.

    Parameters
    ----------
    out, overwrite
        Also save it here, as `Sketch.save` does. With method="streaming" and data at a path,
        checkpoints go there too, and the same call carries on from the last one.
    """
    sizing, data = sizing_and_data(locals())
    seed_given, seed = seed is not None, checks.seed_or_fresh(seed)
    shelf = None if out is None else Shelf(out, storage_options)
    if shelf:
        for value in (A, b, weights):
            require_outside(shelf.place, _paths_among(value, value is A), storage_options)
        shelf.require_writable(checks.flag("overwrite", overwrite))
    with progress_callback(progress) as report:
        design, runner = _opened(A, b, client, report, data | {"all_levels": True})
        plan = engine.admit(planner.plan_to_keep(**design.shape, **sizing), design, runner)
        blank = sketches.blank_record(design, plan, seed, **sketches.origin_of(design, A, b, data))
        record = sketches.make_record(
            blank, design, plan, runner, shelf, overwrite=overwrite, seed_given=seed_given
        )
    return Sketch(record, {shelf.identity: shelf.revision} if shelf else None)


def sketch_of_first_pass(first_pass: Record, plan: Plan) -> Sketch:
    """An R factor has the same least-squares solutions as its rows, so it can stand for them."""
    if any(column.levels for column in first_pass.encoding.features):
        raise InputError("A fit with categories cannot take more rows. Start with partial_fit.")
    if plan.exact:
        triangle, seed = first_pass.values, first_pass.runs[0].seed
        sizes = planner.plan_to_keep(*triangle.shape, targets=0, method="streaming")
        first_pass = replace(
            first_pass,
            values=apply_sketch(triangle, sizes, seed=seed).compute(scheduler="sync"),
            runs=(Run(seed, sizes.method, sizes.segments, sizes._segment_rows),),
        )
    return Sketch(replace(first_pass, encoding=replace(first_pass.encoding, drop_first=False)))


def apply_sketch(A: Any, plan: Plan, *, seed: int = 0) -> da.Array:
    """S·A as a lazy Dask array of `plan.sketch_rows` rows: the bare operator.

    A has `plan.n_rows` rows and any number of columns. The same plan and seed give the same S
    as in `lstsq`.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from bgp_dask.plan; got a {type(plan).__name__}.")
    seed = checks.seed("seed", seed)
    design = open_design(
        A, None, compute=engine.compute_by_default, remote=False, absent_chunks="fill"
    )
    if design.n_rows != plan.n_rows:
        raise InputError(
            f"A has {design.n_rows:,} rows but the plan is for {plan.n_rows:,}. Make a plan for A."
        )
    bare = replace(plan, n_columns=design.recipe.width, targets=0, intercept=False, exact=False)
    sketch = engine.lazy_sketch(design, bare, seed)
    return sketch[:, 0] if design.matrices[0].is_vector else sketch


def _opened(
    A: Any, b: Any, client: Any, report: engine.Progress | None, data: dict[str, Any]
) -> tuple[Design, engine.Runner]:
    if b is None:
        raise InputError("b is None. Pass an array, an array's path, or a column's name.")
    runner = engine.open_runner(client, report, all_in_driver_memory(A, b, data.get("weights")))
    return open_design(A, b, compute=runner.compute, remote=runner.remote, **data), runner


def _paths_among(value: Any, never_names: bool) -> list[Any]:
    """Leaves out what is only the name of a column."""
    values = value if isinstance(value, list | tuple) else [value]
    return [v for v in values if never_names or not isinstance(v, str) or looks_like_path(v)]
