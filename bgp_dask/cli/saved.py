"""--save, and the `predict` subcommand."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..options import JsonObject, named
from . import flags
from .clusters import joined

if TYPE_CHECKING:
    from .. import Fit

Save = Annotated[
    str | None,
    typer.Option(
        help="Keep the fit here, for `predict`.", metavar="FIT", rich_help_panel="Running"
    ),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Let --save replace a fit.", rich_help_panel="Running")
]


class Saving:
    """It is made before the work, so that a slip costs nothing."""

    def __init__(
        self,
        path: str | None,
        overwrite: bool,
        inputs: list[Any],
        storage_options: JsonObject | None,
    ) -> None:
        self._path, self._overwrite, self._options = path, overwrite, storage_options
        if path is None and overwrite:
            raise InputError("--overwrite applies to --save. Give that too, or drop it.")
        if path is not None:
            from ..storage.fit_file import FitFile
            from ..storage.outputs import require_outside

            file = FitFile(path, storage_options)
            require_outside(file.place, inputs, storage_options)
            file.require_writable(overwrite)

    def keep(self, fit: "Fit") -> None:
        if self._path is not None:
            fit.save(self._path, overwrite=self._overwrite, storage_options=self._options)


@flags.taking(named("storage_options", "csv_options"))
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
    from ..report.layout import printable
    from ..results.fit import open_fit

    opened = open_fit(fit, storage_options=options["storage_options"])
    data, names = flags.parsed_arrays(source) or source, flags.parsed_features(keep)
    with joined(scheduler) as client:
        shown = flags.wants_progress(progress)
        done = opened.predict(data, out, names, client=client, progress=shown, **options)
    line = f"Wrote {done['n_rows']:,} predictions to {done['out']}, of which {done['n_null']:,}"
    line += " is null." if done["n_null"] == 1 else " are null."
    print(json.dumps(done) if as_json else printable(line))
