"""The subcommands for stored sketches."""

import sys
from typing import Annotated, Any

import typer

from . import options as flags
from .clusters import joined
from .commands import SOURCE_HELP, present
from .reports import check_report_path, write_report

_Sketch = Annotated[str, typer.Argument(metavar="SKETCH", help="A stored sketch's path or URL.")]
_Out = Annotated[str, typer.Option(metavar="SKETCH", help="Where to keep the sketch.")]
_Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a sketch that is there.")]


def sketch(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help=SOURCE_HELP)],
    target: flags.Target,
    out: _Out,
    features: flags.Features = None,
    categorical: flags.Categorical = None,
    weights: flags.Weights = None,
    missing: flags.Missing = "raise",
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
    overwrite: _Overwrite = False,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    progress: flags.ShowProgress = None,
) -> None:
    """Read the data once and store its sketch. With streaming, a rerun resumes after a kill."""
    keywords = flags.keywords(locals())
    from .. import api

    with joined(scheduler) as client:
        present(
            api.sketch(
                source,
                flags.parsed_target(target),
                out=out,
                overwrite=overwrite,
                client=client,
                **keywords,
            ),
            as_json,
        )


def solve(
    path: _Sketch,
    features: flags.Features = None,
    ridge: flags.Ridge = 0.0,
    storage_options: flags.StorageOptions = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
) -> None:
    """Fit some or all of a stored sketch's features, without the data. Only `fit` can refine."""
    check_report_path(report, [path], flags.parsed_storage_options(storage_options))
    fit = _opened(path, storage_options).solve(flags.parsed_features(features), ridge=ridge)
    present(fit, as_json)
    write_report(report, fit)


def info(
    path: _Sketch, storage_options: flags.StorageOptions = None, as_json: flags.AsJson = False
) -> None:
    """Check a stored sketch, and show what it holds."""
    present(_opened(path, storage_options), as_json)


def update(
    path: _Sketch,
    storage_options: flags.StorageOptions = None,
    missing: Annotated[
        str | None, typer.Option(metavar="raise|drop", help="Default: as for the earlier rows.")
    ] = None,
    csv_options: flags.CsvOptions = None,
    absent_chunks: Annotated[
        str | None, typer.Option(metavar="fill", help="Accept unwritten chunks in the new rows.")
    ] = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    progress: flags.ShowProgress = None,
) -> None:
    """Absorb the rows and files that a stored sketch's source has gained."""
    keywords = flags.keywords(locals())
    old = _opened(path, storage_options)
    with joined(scheduler) as client:
        new = old.update(client=client, **keywords)
    if new is not old:
        new.save(path, overwrite=True, storage_options=keywords["storage_options"])
    gained = new.n_rows - old.n_rows
    print(f"Absorbed {gained:,} new rows." if gained else "No new rows.", file=sys.stderr)
    present(new, as_json)


def merge(
    paths: Annotated[list[str], typer.Argument(metavar="SKETCH...", help="The sketches to add.")],
    out: _Out,
    overwrite: _Overwrite = False,
    storage_options: flags.StorageOptions = None,
    as_json: flags.AsJson = False,
) -> None:
    """Store the sketch of all the rows of several sketches."""
    from .. import results

    total = _opened(paths[0], storage_options)
    for path in paths[1:]:  # one at a time, so that any number fit in memory
        total = results.merge([total, _opened(path, storage_options)])
    total.save(
        out, overwrite=overwrite, storage_options=flags.parsed_storage_options(storage_options)
    )
    present(total, as_json)


def _opened(path: str, storage_options: str | None) -> Any:
    from ..results import open_sketch

    return open_sketch(path, storage_options=flags.parsed_storage_options(storage_options))
