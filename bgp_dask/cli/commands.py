"""The subcommands: parse, call the library, print."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..keywords import DATA, SIZING
from . import options as flags
from .clusters import joined
from .reports import check_report_path, write_report

SOURCE_HELP = "The path, glob or URL of zarr stores, or of Parquet, CSV or .npy files."


def fit(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help=SOURCE_HELP)],
    target: flags.Target,
    features: flags.Features = None,
    categorical: flags.Categorical = None,
    weights: flags.Weights = None,
    missing: flags.Missing = "raise",
    ridge: flags.Ridge = 0.0,
    accuracy: flags.Accuracy = "sketch",
    cov: flags.Cov = "classical",
    intercept: flags.Intercept = True,
    storage_options: flags.StorageOptions = None,
    csv_options: flags.CsvOptions = None,
    absent_chunks: flags.AbsentChunks = "warn",
    eps: flags.Eps = None,
    delta: flags.Delta = 0.05,
    sketch_rows: flags.SketchRows = None,
    pool_size: flags.PoolSize = None,
    rule: flags.Rule = "calibrated",
    constants: flags.Constants = None,
    method: flags.Method = "butterfly",
    seed: flags.Seed = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    progress: flags.ShowProgress = None,
) -> None:
    """Fit a regression, and print its coefficients with their error bars."""
    keywords = flags.keywords(locals())
    from ..api import lstsq

    inputs = [source, *filter(None, [*(target or ()), weights])]
    check_report_path(report, inputs, keywords["storage_options"])
    with joined(scheduler) as client:
        result = lstsq(source, flags.parsed_target(target), client=client, **keywords)
    present(result, as_json)
    write_report(report, result)


def plan(
    source: Annotated[str | None, typer.Argument(metavar="[SOURCE]", help=SOURCE_HELP)] = None,
    rows: Annotated[str | None, typer.Option(help="Without SOURCE: the rows.", metavar="N")] = None,
    columns: Annotated[int | None, typer.Option(help="Without SOURCE: the features.")] = None,
    targets: Annotated[int | None, typer.Option(help="Without SOURCE: the targets.")] = None,
    target: flags.Target = None,
    features: flags.Features = None,
    categorical: flags.Categorical = None,
    weights: flags.Weights = None,
    missing: flags.Missing = "raise",
    intercept: flags.Intercept = True,
    storage_options: flags.StorageOptions = None,
    csv_options: flags.CsvOptions = None,
    eps: flags.Eps = None,
    delta: flags.Delta = 0.05,
    sketch_rows: flags.SketchRows = None,
    pool_size: flags.PoolSize = None,
    rule: flags.Rule = "calibrated",
    constants: flags.Constants = None,
    method: flags.Method = "butterfly",
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
) -> None:
    """Show the sketch's sizes and what it would cost, without fitting."""
    data, sizing = flags.keywords(locals(), DATA), flags.keywords(locals(), SIZING)
    from .. import dry_runs, planner

    if source is not None and rows is None and columns is None and targets is None:
        with joined(scheduler) as client:
            result = dry_runs.dry_run(source, flags.parsed_target(target), client, data, sizing)
    elif source is None and rows is not None and columns is not None and not (target or features):
        count = 1 if targets is None else targets
        result = planner.plan(
            flags.parsed_count(rows), columns, targets=count, intercept=intercept, **sizing
        )
        if scheduler:
            with joined(scheduler) as client:
                result = dry_runs.fitted_to_cluster(result, client)
    else:
        raise InputError(
            "Give either SOURCE (with any --target and --features), or --rows and --columns."
        )
    present(result, as_json)


def demo(
    out: Annotated[
        Path | None, typer.Option(help="Keep the zarr store here, to try `fit` on it.")
    ] = None,
    seed: flags.Seed = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    progress: flags.ShowProgress = None,
) -> None:
    """Regress the delays of 2013's New York flights on two workers, beside the exact answer."""
    from ..report.comparison import describe_comparison
    from .demo import run_demo

    values = run_demo(out, seed, scheduler, flags.wants_progress(progress))
    print(_json(values) if as_json else describe_comparison(values))


def present(result: Any, as_json: bool) -> None:
    print(_json(result.to_dict()) if as_json else result)


def _json(values: dict[str, Any]) -> str:
    return json.dumps(values, allow_nan=False)
