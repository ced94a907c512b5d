"""The subcommands that fit or plan a model: fit, regress, path, plan and demo."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..options import (
    DataOptions,
    DrawOptions,
    FamilyOptions,
    FitOptions,
    FormulaOptions,
    PenaltyOptions,
    RegressOptions,
    RowOptions,
    SizeOptions,
    options_named,
    options_of,
)
from . import flags
from .clusters import connected_client
from .outputs import OutputFiles, print_result


@flags.with_options(options_of(DataOptions, FitOptions, SizeOptions, DrawOptions))
def fit(
    source: flags.Source,
    target: flags.Target,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    save: flags.Save = None,
    overwrite: flags.Overwrite = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Fit a regression, and print its coefficients with their error bars."""
    from ..api import lstsq

    inputs = [source, *filter(None, [*(target or ()), options["weights"]])]
    files = OutputFiles(report, save, overwrite, inputs, options["storage_options"])
    with connected_client(scheduler) as client:
        result = lstsq(
            source,
            flags.parsed_target(target),
            client=client,
            progress=flags.wants_progress(progress),
            **options,
        )
    print_result(result, as_json)
    files.write(result)


@flags.with_options(options_of(FormulaOptions, FamilyOptions, RegressOptions, DrawOptions))
def regress(
    formula: Annotated[
        str, typer.Argument(metavar="FORMULA", help="In quotes, as in 'y ~ x + log(z) | firm'.")
    ],
    source: flags.Source,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    save: flags.Save = None,
    overwrite: flags.Overwrite = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Fit a formula or a GLM, with any filter, absorbed effects and clustered errors."""
    from .. import api

    arrays = flags.parsed_arrays(source)
    inputs = [*arrays.values()] or [source]
    files = OutputFiles(report, save, overwrite, inputs, options["storage_options"])
    with connected_client(scheduler) as client:
        shown = flags.wants_progress(progress)
        result = api.regress(formula, arrays or source, client=client, progress=shown, **options)
    print_result(result, as_json)
    files.write(result)


@flags.with_options(options_of(RowOptions, PenaltyOptions, DrawOptions))
def path(
    formula: Annotated[str, typer.Argument(metavar="FORMULA", help="In quotes, as in 'y ~ .'.")],
    source: flags.Source,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    save: flags.Save = None,
    overwrite: flags.Overwrite = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Fit a lasso, ridge or elastic net at many penalties, and cross-validate them."""
    from ..api import penalty_path

    arrays = flags.parsed_arrays(source)
    inputs = [*arrays.values()] or [source]
    files = OutputFiles(report, save, overwrite, inputs, options["storage_options"])
    with connected_client(scheduler) as client:
        shown = flags.wants_progress(progress)
        result = penalty_path(formula, arrays or source, client=client, progress=shown, **options)
    print_result(result, as_json)
    files.write(result)


@flags.with_options(options_of(DataOptions, SizeOptions) + options_named("accuracy", "cov"))
def plan(
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help=flags.SOURCE_HELP)
    ] = None,
    rows: Annotated[str | None, typer.Option(help="Without SOURCE: the rows.", metavar="N")] = None,
    columns: Annotated[int | None, typer.Option(help="Without SOURCE: the features.")] = None,
    targets: Annotated[int | None, typer.Option(help="Without SOURCE: the targets.")] = None,
    target: flags.Target = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    **options: Any,
) -> None:
    """Show the method that would run, its sizes and what it would cost, without fitting."""
    from .. import api, dry_runs

    if source is not None and rows is None and columns is None and targets is None:
        with connected_client(scheduler) as client:
            result = dry_runs.dry_run(source, flags.parsed_target(target), client, options)
    elif (
        source is None
        and rows is not None
        and columns is not None
        and not (target or options["features"])
    ):
        count = 1 if targets is None else targets
        intercept = DataOptions.taken_from(options).intercept
        result = api.plan(
            flags.parsed_count(rows), columns, targets=count, intercept=intercept, **options
        )
        if scheduler:
            with connected_client(scheduler) as client:
                result = dry_runs.plan_on_cluster(result, client)
    else:
        raise InputError(
            "Give either SOURCE (with any --target and --features), or --rows and --columns."
        )
    print_result(result, as_json)


@flags.with_options(options_named("seed"))
def demo(
    out: Annotated[
        Path | None, typer.Option(help="Keep the zarr store here, to try `fit` on it.")
    ] = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    save: flags.Save = None,
    overwrite: flags.Overwrite = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Regress the delays of 2013's New York flights on two workers, by a sketch and exactly."""
    from ..report.comparison import describe_comparison
    from .demo import run_demo

    files = OutputFiles(None, save, overwrite, [out], None)
    result, values = run_demo(out, options["seed"], scheduler, flags.wants_progress(progress))
    print(json.dumps(values, allow_nan=False) if as_json else describe_comparison(values))
    files.write(result)
