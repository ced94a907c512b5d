"""The `ingest` subcommand."""

from typing import Annotated, Any

import typer

from ..errors import worded_for
from ..options import options_named
from ..report.layout import printable
from . import flags
from .clusters import connected_client


@flags.with_options(options_named("categorical", "storage_options", "csv_options"))
def ingest(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A table's path, glob or URL.")],
    out: Annotated[str, typer.Option(metavar="STORE", help="The new zarr store's path or URL.")],
    columns: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="The columns to keep. Default: all but IDs."),
    ] = None,
    scheduler: flags.Scheduler = None,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Copy a table to a zarr store that keeps its names and levels, and is quicker to fit."""
    from .. import ingestion

    with connected_client(scheduler) as client, worded_for("ingest"):
        written = ingestion.ingest(
            source,
            out,
            columns=flags.parsed_names(columns),
            client=client,
            progress=flags.wants_progress(progress),
            **options,
        )
    print(f"Wrote {written.rows:,} rows × {len(written.columns):,} columns to a zarr store.")
    for column in written.columns:
        levels = f" of {len(column.levels):,} levels" if column.levels else ""
        print(printable(f"  {column.name}: {column.kind}{levels}"))
