"""The public functions. Each checks its options, opens a dataset and a spec, and fits them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import dask.array as da

from .checks import FLAG, SEED, Whole
from .data.arguments import open_arguments
from .data.catalog import is_in_driver_memory
from .data.dataset import Dataset
from .data.formulas import with_formula
from .engine.choose_runner import open_runner
from .engine.runner import Progress, Runner
from .errors import InputError, worded_for
from .estimators.choice import check_finished, estimate_model
from .estimators.estimate import Estimate, RunRecord, Settings
from .estimators.least_squares.choice import SourceTraits, choose_plan
from .estimators.penalised.cross_validation import cross_validated_path
from .estimators.survey import learn_from_data
from .formula.spec import Spec
from .io.listing import looks_like_path
from .options import (
    MAX_ROWS,
    ColumnNames,
    DataOptions,
    DrawOptions,
    FamilyOptions,
    FitOptions,
    FormulaOptions,
    JsonObject,
    PenaltyOptions,
    RegressOptions,
    SizeOptions,
)
from .report.progress import progress_callback
from .results.fit import Fit
from .results.path import Path
from .results.sketch import Sketch
from .results.sketches.fingerprints import origin_of
from .results.sketches.making import blank_state, make_state
from .results.sketches.new_rows import NewRows
from .sketching.admission import admit
from .sketching.kept import plan_to_keep
from .sketching.lazy import lazy_sketch
from .sketching.plans import Plan, Shape
from .sources.registry import all_in_driver_memory
from .storage.overlap import require_outside
from .storage.sketch_store import SketchStore

if TYPE_CHECKING:
    from distributed import Client

_MAX_COLUMNS = 2**24


def lstsq(
    A: object,
    b: object,
    *,
    intercept: bool = False,
    weights: object = None,
    ridge: float = 0.0,
    features: ColumnNames | None = None,
    categorical: ColumnNames | None = None,
    missing: str = "raise",
    storage_options: JsonObject | None = None,
    csv_options: JsonObject | None = None,
    absent_chunks: str = "warn",
    eps: float | None = None,
    delta: float = 0.05,
    sketch_rows: int | None = None,
    pool_size: int | None = None,
    rule: str = "calibrated",
    constants: tuple[float, float] | None = None,
    method: str | None = None,
    accuracy: str = "sketch",
    cov: str = "classical",
    seed: int | None = None,
    client: "Client | None" = None,
    progress: Progress | bool | None = None,
) -> Fit:
    """Minimise ‖Ax − b‖, and say how far x may be from the exact answer.

    Parameters
    ----------
    A, b
        n × d, and n or n × k: NumPy, Dask or zarr arrays. Or A is a table, and b names one or
        more of its columns: a pandas, Dask, Polars or Arrow frame, a DuckDB relation, an Arrow
        stream, an xarray Dataset or a zarr group. Either may be a path, URL, glob or list of zarr
        stores or Delta tables, or of Parquet, CSV, Feather, NetCDF or .npy files.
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
        Settles what a CSV file leaves ambiguous: encoding, separator, quoting, decimal, header,
        skip_rows, skip_footer, na_values, keep_default_na, date_format or first_year.
    absent_chunks
        zarr reads a chunk that was never written as the fill value. "warn" about that,
        "raise" an error, or "fill" in silence.
    eps, delta, sketch_rows, pool_size, rule, constants
        The sketch's sizes: see `plan`.
    method
        "gram" is exact in one read. "progressive" is faster on wide data, and within a fraction of
        a standard error after one read. "auto" takes the cheaper of the two that meets `accuracy`.
        "butterfly", the paper's operator, and "streaming" sketch and solve. The default is "auto"
        if `accuracy` asks for more than a sketch and no size is given, and otherwise "butterfly".
    accuracy
        "sketch" reads the data once. "statistical" refines until every coefficient is within a
        tenth of its standard error of the exact one, and "full" to the last digits.
    cov
        "classical" standard errors, or robust ones, "HC0" or "HC1". They take one more read after
        "gram", and two after a sketch, or three if the columns are nearly collinear.
    seed
        The same seed and sizes give the same fit. None draws a fresh one, kept in `Fit.seed`.
    client
        A `distributed.Client`. Without one, Dask's default client, or else local threads.
    progress
        True for a bar on stderr, or a function of (stage, tasks done, tasks in all).
    """
    data = DataOptions(
        intercept=intercept,
        weights=weights,
        features=features,
        categorical=categorical,
        missing=missing,
        storage_options=storage_options,
        csv_options=csv_options,
        absent_chunks=absent_chunks,
    )
    sizes = SizeOptions(eps, delta, sketch_rows, pool_size, rule, constants, method)
    settings = Settings(FitOptions(ridge, accuracy, cov), sizes, DrawOptions(seed).seed_or_fresh())
    return Fit(*estimate_arguments(A, b, data, settings, client, progress))


def estimate_arguments(
    A: object,
    b: object,
    options: DataOptions,
    settings: Settings,
    client: "Client | None" = None,
    progress: Progress | bool | None = None,
) -> tuple[Estimate, RunRecord]:
    """Do the work of `lstsq`, for a front door that has checked its options already."""
    with progress_callback(progress) as report:
        data, spec = open_arguments(A, b, options, _runner(A, b, options, client, report))
        return estimate_model(data, spec, settings)


def regress(
    formula: str,
    data: object,
    *,
    where: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    cluster: str | list[str] | None = None,
    cov: str = "classical",
    family: str = "gaussian",
    link: str | None = None,
    power: float | None = None,
    ridge: float = 0.0,
    missing: str = "drop",
    singletons: str = "drop",
    accuracy: str = "full",
    method: str = "auto",
    storage_options: JsonObject | None = None,
    csv_options: JsonObject | None = None,
    absent_chunks: str = "warn",
    seed: int | None = None,
    client: "Client | None" = None,
    progress: Progress | bool | None = None,
) -> Fit:
    """Fit a formula by least squares, or as a GLM. Neither it nor `where` is ever run as Python.

    The options that are not listed here are `lstsq`'s.

    Parameters
    ----------
    formula
        As in "log(wage) ~ age + I(age**2) + sector * union | firm + year", with formulaic's
        syntax and names. The effects after | are absorbed, and a^b is a combination of two.
    data
        Any table that `lstsq` reads, or a mapping from names to arrays or their paths.
    where
        Keeps only some rows, as in "year >= 2010 and state in ('NY', 'NJ')". Partitions, files
        and row groups that cannot meet it are not read.
    weights, offset
        Precision weights, and a known part of the linear predictor, such as "log(exposure)".
        Each is a column's name, or an expression. A binomial share's weight is its trials.
    family, link, power
        "gaussian" is least squares. "binomial" has the link "logit" or "probit". "poisson",
        "gamma" and "tweedie" have the log link, and Tweedie's `power` is 1.5 by default.
    cluster, cov
        A column to cluster the errors by, or a list of two. Without one, `cov` is "classical",
        "HC0" or "HC1". With one, `cov` is ignored. A GLM's tests are z tests either way.
    missing
        "drop" a row that lacks a value and count it in `Fit.dropped`, or "raise" an error.
    singletons
        "drop" or "keep" each row that is alone in a level of an absorbed effect.
    accuracy, method
        "auto", "gram" or "progressive". Absorbed effects and robust errors are always exact.
    """
    reading = FormulaOptions(
        where=where,
        weights=weights,
        cluster=cluster,
        missing=missing,
        singletons=singletons,
        storage_options=storage_options,
        csv_options=csv_options,
        absent_chunks=absent_chunks,
    )
    fitting, seed = RegressOptions(ridge, accuracy, cov, method), DrawOptions(seed).seed_or_fresh()
    settings = Settings(fitting, SizeOptions(method=fitting.method), seed, singletons == "drop")
    model = FamilyOptions(family, link, power, offset)
    with progress_callback(progress) as report:
        runner = open_runner(client, report, is_in_driver_memory(data))
        fit = partial(estimate_model, settings=settings)
        return Fit(*with_formula(fit, formula, data, reading, model, runner))


def penalty_path(
    formula: str,
    data: object,
    *,
    l1_ratio: float = 1.0,
    alphas: Iterable[float] | None = None,
    folds: int | str = 5,
    standardize: bool = True,
    where: str | None = None,
    weights: str | None = None,
    missing: str = "drop",
    storage_options: JsonObject | None = None,
    csv_options: JsonObject | None = None,
    absent_chunks: str = "warn",
    seed: int | None = None,
    client: "Client | None" = None,
    progress: Progress | bool | None = None,
) -> Path:
    """Fit a lasso, ridge or elastic net at many penalties, and cross-validate them, in one read.

    It minimises half the mean squared residual, plus alpha·l1_ratio·‖coef‖₁, plus
    ½·alpha·(1 − l1_ratio)·‖coef‖², as scikit-learn's ElasticNet does. The intercept is spared.
    The options that are not listed here are `regress`'s.

    Parameters
    ----------
    l1_ratio
        1 for the lasso, 0 for ridge, or a mix of the two.
    alphas
        The penalties. By default there are 100, down from the least that makes every slope zero.
    folds, seed
        A count of folds, to which the seed deals the rows by their numbers in the source. Or the
        name of a column of fold labels.
    standardize
        Penalise each slope as if its column had a standard deviation of 1. Either way, the
        coefficients come back in the columns' own units.
    """
    reading = FormulaOptions(
        where=where,
        weights=weights,
        missing=missing,
        storage_options=storage_options,
        csv_options=csv_options,
        absent_chunks=absent_chunks,
    )
    penalty = PenaltyOptions(l1_ratio, alphas, folds, standardize)
    drawn = DrawOptions(seed).seed_or_fresh()

    def fit(dataset: Dataset, spec: Spec) -> Path:
        with worded_for("path"):
            path = dataset.run(cross_validated_path(dataset, spec, penalty, drawn))
        check_finished(dataset, path.best)
        return Path(path, RunRecord("full", "classical", drawn, dataset.passes))

    with progress_callback(progress) as report:
        runner = open_runner(client, report, is_in_driver_memory(data))
        return with_formula(fit, formula, data, reading, FamilyOptions(), runner, penalty.folds)


def sketch(
    A: object,
    b: object,
    *,
    intercept: bool = False,
    weights: object = None,
    features: ColumnNames | None = None,
    categorical: ColumnNames | None = None,
    missing: str = "raise",
    storage_options: JsonObject | None = None,
    csv_options: JsonObject | None = None,
    absent_chunks: str = "warn",
    eps: float | None = None,
    delta: float = 0.05,
    sketch_rows: int | None = None,
    pool_size: int | None = None,
    rule: str = "calibrated",
    constants: tuple[float, float] | None = None,
    method: str | None = None,
    seed: int | None = None,
    out: object = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    progress: Progress | bool | None = None,
) -> Sketch:
    """Read the data once, and return a `Sketch` that can be solved, grown and stored.

    The options are `lstsq`'s, with three methods. "gram" keeps the R factor, so that every solve
    is exact. "butterfly" and "streaming" sketch the data however few its rows, and their default
    `sketch_rows` does not depend on those: appending can never raise it.

    Parameters
    ----------
    out, overwrite
        Also save it here, as `Sketch.save` does. With "gram" or "streaming" and data at a path,
        checkpoints go there too, and the same call carries on from the last one.
    """
    data = DataOptions(
        intercept=intercept,
        weights=weights,
        features=features,
        categorical=categorical,
        missing=missing,
        storage_options=storage_options,
        csv_options=csv_options,
        absent_chunks=absent_chunks,
    )
    sizes = SizeOptions(eps, delta, sketch_rows, pool_size, rule, constants, method)
    seed_given, seed = seed is not None, DrawOptions(seed).seed_or_fresh()
    store = None if out is None else SketchStore(out, storage_options)
    if store:
        for value in (A, b, weights):
            require_outside(store.place, _paths_among(value, value is A), storage_options)
        store.require_writable(FLAG.checked("overwrite", overwrite))
    with progress_callback(progress) as report:
        rows = NewRows.open(A, b, data, _runner(A, b, data, client, report))
        plan = admit(plan_to_keep(rows.shape, sizes), rows.data)
        blank = blank_state(rows.spec, plan, seed, **origin_of(rows, A, b, data))
        state = make_state(blank, rows, plan, store, overwrite=overwrite, seed_given=seed_given)
    return Sketch(state, {store.identity: store.revision} if store else None)


def plan(
    n: int,
    d: int,
    *,
    targets: int = 1,
    intercept: bool = False,
    eps: float | None = None,
    delta: float = 0.05,
    sketch_rows: int | None = None,
    pool_size: int | None = None,
    rule: str = "calibrated",
    constants: tuple[float, float] | None = None,
    method: str | None = None,
    accuracy: str = "sketch",
    cov: str = "classical",
) -> Plan:
    """Return the method and sizes that `lstsq` would use for an n × d array, without any data.

    Parameters
    ----------
    n, d, targets, intercept
        The problem's rows, its feature columns, its right-hand sides, and whether an
        intercept is fitted as well.
    eps, delta
        With probability 1 − delta, every coefficient is within eps/√d · ‖r‖ · ‖A†‖ of the
        exact one. 0 < eps ≤ 1 and 0 < delta < ½. Without eps, the shape decides.
    sketch_rows, pool_size
        m and s, both powers of two, if you want to choose them yourself.
    rule, constants
        "calibrated", or "theorem" for the paper's own sizes with its constants (C, c0).
    method, accuracy, cov
        As in `lstsq`.
    """
    shape = Shape(
        Whole(1, MAX_ROWS).checked("n", n),
        Whole(1, _MAX_COLUMNS).checked("d", d),
        Whole(0, _MAX_COLUMNS).checked("targets", targets),
        FLAG.checked("intercept", intercept),
    )
    sizes = SizeOptions(eps, delta, sketch_rows, pool_size, rule, constants, method)
    options = FitOptions(accuracy=accuracy, cov=cov)
    return choose_plan(shape, SourceTraits(), sizes, options.accuracy, options.cov != "classical")


def apply_sketch(A: object, plan: Plan, *, seed: int = 0) -> da.Array:
    """Return the sketch S·A as a lazy Dask array of `plan.sketch_rows` rows.

    A has `plan.n_rows` rows and any number of columns. The same plan and seed give the same S
    as in `lstsq`.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from bgp_dask.plan; got a {type(plan).__name__}.")
    seed = SEED.checked("seed", seed)
    runner = open_runner(None, None, all_in_driver_memory(A))
    data, spec = open_arguments(A, None, DataOptions(absent_chunks="fill"), runner)
    spec = data.run(learn_from_data(data, spec))
    if (rows := data.count()) != plan.n_rows:
        raise InputError(
            f"A has {rows:,} rows but the plan is for {plan.n_rows:,}. Make a plan for A."
        )
    method = {"gram": "butterfly", "progressive": "streaming"}.get(plan.method, plan.method)
    bare = replace(
        plan, method=method, n_columns=spec.width, targets=0, intercept=False, exact=False
    )
    sketch = lazy_sketch(data, spec, bare, seed)
    return sketch[:, 0] if data.table.source.is_vector else sketch


def _runner(
    A: object, b: object, data: DataOptions, client: "Client | None", report: Progress | None
) -> Runner:
    if b is None:
        raise InputError("b is None. Pass an array, an array's path, or a column's name.")
    return open_runner(client, report, all_in_driver_memory(A, b, data.weights))


def _paths_among(value: object, never_names: bool) -> list[object]:
    """Return the values that an argument lists, without any that only name a column."""
    values = value if isinstance(value, list | tuple) else [value]
    return [v for v in values if never_names or not isinstance(v, str) or looks_like_path(v)]
