"""The `predict` subcommand."""

import json
from typing import Annotated, Any

import typer

from ..options import options_named
from ..report.layout import printable
from . import flags
from .clusters import connected_client


@flags.with_options(options_named("storage_options", "csv_options"))
def predict(
    fit: Annotated[str, typer.Argument(metavar="FIT", help="A saved fit's path or URL.")],
    source: flags.Source,
    out: Annotated[
        str, typer.Option(metavar="PATH", help="A new .parquet folder, or a new .zarr store.")
    ],
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Columns of SOURCE to write beside the prediction."),
    ] = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Write a saved fit's prediction for each row of SOURCE, in the rows' order."""
    from ..results.fit import open_fit

    opened = open_fit(fit, storage_options=options["storage_options"])
    data = flags.parsed_arrays(source) or source
    names = flags.parsed_names(keep)
    with connected_client(scheduler) as client:
        shown = flags.wants_progress(progress)
        done = opened.predict(data, out, names, client=client, progress=shown, **options)
    line = f"Wrote {done['n_rows']:,} predictions to {done['out']}, of which {done['n_null']:,}"
    line += " is null." if done["n_null"] == 1 else " are null."
    print(json.dumps(done) if as_json else printable(line))
