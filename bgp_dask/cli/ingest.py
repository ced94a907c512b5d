"""The `ingest` subcommand."""

from typing import Annotated

import typer

from ..errors import InputError
from . import options as flags
from .clusters import joined


def ingest(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A table's path, glob or URL.")],
    out: Annotated[str, typer.Option(metavar="STORE", help="The new zarr store's path or URL.")],
    columns: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="The columns to keep. Default: all but IDs."),
    ] = None,
    categorical: flags.Categorical = None,
    storage_options: flags.StorageOptions = None,
    csv_options: flags.CsvOptions = None,
    scheduler: flags.Scheduler = None,
    progress: flags.ShowProgress = None,
) -> None:
    """Copy a table to a zarr store that keeps its names and levels, and is quicker to fit."""
    keywords = flags.keywords(locals())
    from .. import ingestion
    from ..report.layout import printable

    with joined(scheduler) as client:
        try:
            chosen = flags.parsed_features(columns)
            written = ingestion.ingest(source, out, columns=chosen, client=client, **keywords)
        except InputError as error:
            raise InputError(str(error).replace("with features", "with --columns")) from error
    print(f"Wrote {written.rows:,} rows × {len(written.columns):,} columns to a zarr store.")
    for column in written.columns:
        levels = f" of {len(column.levels):,} levels" if column.levels else ""
        print(printable(f"  {column.name}: {column.kind}{levels}"))
