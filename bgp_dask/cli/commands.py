"""The subcommands: parse, call the library, print."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..options import (
    DataOptions,
    DrawOptions,
    FamilyOptions,
    FitOptions,
    FormulaOptions,
    JsonObject,
    PenaltyOptions,
    RegressOptions,
    RowOptions,
    SizeOptions,
    declared,
    named,
)
from . import flags
from .clusters import joined
from .reports import check_report_path, write_report
from .saved import Overwrite, Save, Saving

if TYPE_CHECKING:
    from .. import Fit, Plan, Sketch
    from ..results.path import Path as PenaltyPath


@flags.taking(declared(DataOptions, FitOptions, SizeOptions, DrawOptions))
def fit(
    source: flags.Source,
    target: flags.Target,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    save: Save = None,
    overwrite: Overwrite = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Fit a regression, and print its coefficients with their error bars."""
    from ..api import lstsq

    inputs = [source, *filter(None, [*(target or ()), options["weights"]])]
    check_report_path(report, inputs, options["storage_options"])
    saving = Saving(save, overwrite, inputs, options["storage_options"])
    with joined(scheduler) as client:
        result = lstsq(
            source,
            flags.parsed_target(target),
            client=client,
            progress=flags.wants_progress(progress),
            **options,
        )
    present(result, as_json)
    saving.keep(result)
    write_report(report, result)


@flags.taking(declared(FormulaOptions, FamilyOptions, RegressOptions, DrawOptions))
def regress(
    formula: Annotated[
        str, typer.Argument(metavar="FORMULA", help="In quotes, as in 'y ~ x + log(z) | firm'.")
    ],
    source: flags.Source,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    save: Save = None,
    overwrite: Overwrite = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Fit a formula or a GLM, with any filter, absorbed effects and clustered errors."""
    from .. import api

    arrays = flags.parsed_arrays(source)
    check_report_path(report, inputs := [*arrays.values()] or [source], options["storage_options"])
    saving = Saving(save, overwrite, inputs, options["storage_options"])
    with joined(scheduler) as client:
        shown = flags.wants_progress(progress)
        result = api.regress(formula, arrays or source, client=client, progress=shown, **options)
    present(result, as_json)
    saving.keep(result)
    write_report(report, result)


@flags.taking(declared(RowOptions, PenaltyOptions, DrawOptions))
def path(
    formula: Annotated[str, typer.Argument(metavar="FORMULA", help="In quotes, as in 'y ~ .'.")],
    source: flags.Source,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    save: Save = None,
    overwrite: Overwrite = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Fit a lasso, ridge or elastic net at many penalties, and cross-validate them."""
    from ..api import penalty_path

    arrays = flags.parsed_arrays(source)
    check_report_path(report, inputs := [*arrays.values()] or [source], options["storage_options"])
    saving = Saving(save, overwrite, inputs, options["storage_options"])
    with joined(scheduler) as client:
        shown = flags.wants_progress(progress)
        result = penalty_path(formula, arrays or source, client=client, progress=shown, **options)
    present(result, as_json)
    saving.keep(result.best)
    write_report(report, result)


@flags.taking(declared(DataOptions, SizeOptions) + named("accuracy", "cov"))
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
        with joined(scheduler) as client:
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
            with joined(scheduler) as client:
                result = dry_runs.fitted_to_cluster(result, client)
    else:
        raise InputError(
            "Give either SOURCE (with any --target and --features), or --rows and --columns."
        )
    present(result, as_json)


@flags.taking(named("seed"))
def demo(
    out: Annotated[
        Path | None, typer.Option(help="Keep the zarr store here, to try `fit` on it.")
    ] = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    save: Save = None,
    overwrite: Overwrite = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Regress the delays of 2013's New York flights on two workers, by a sketch and exactly."""
    from ..report.comparison import describe_comparison
    from .demo import run_demo

    saving = Saving(save, overwrite, [out], None)
    result, values = run_demo(out, options["seed"], scheduler, flags.wants_progress(progress))
    print(_json(values) if as_json else describe_comparison(values))
    saving.keep(result)


def present(result: "Fit | PenaltyPath | Plan | Sketch", as_json: bool) -> None:
    print(_json(result.to_dict()) if as_json else result)


def _json(values: JsonObject) -> str:
    return json.dumps(values, allow_nan=False)
