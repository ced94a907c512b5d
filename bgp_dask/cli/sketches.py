"""The subcommands for stored sketches."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..options import (
    DataOptions,
    DrawOptions,
    JsonObject,
    ReadOptions,
    SizeOptions,
    for_stored_sketch,
    options_named,
    options_of,
    without_defaults,
)
from . import flags
from .clusters import connected_client
from .outputs import OutputFiles, print_result

if TYPE_CHECKING:
    from .. import Sketch

_SketchPath = Annotated[
    str, typer.Argument(metavar="SKETCH", help="A stored sketch's path or URL.")
]
_Out = Annotated[str, typer.Option(metavar="SKETCH", help="Where to keep the sketch.")]
_Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a sketch that is there.")]


@flags.with_options(for_stored_sketch(options_of(DataOptions, SizeOptions, DrawOptions)))
def sketch(
    source: flags.Source,
    target: flags.Target,
    out: _Out,
    overwrite: _Overwrite = False,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Read the data once and store its sketch. With gram or streaming, a rerun resumes."""
    from .. import api

    options |= {"out": out, "overwrite": overwrite, "progress": flags.wants_progress(progress)}
    with connected_client(scheduler) as client:
        made = api.sketch(source, flags.parsed_target(target), client=client, **options)
    print_result(made, as_json)


@flags.with_options(options_named("features", "ridge", "storage_options"))
def solve(
    path: _SketchPath,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    save: flags.Save = None,
    overwrite: flags.Overwrite = False,
    **options: Any,
) -> None:
    """Fit some or all of a stored sketch's features, without the data."""
    storage_options = options.pop("storage_options")
    files = OutputFiles(report, save, overwrite, [path], storage_options)
    fit = _opened(path, storage_options).solve(**options)
    print_result(fit, as_json)
    files.write(fit)


@flags.with_options(options_named("storage_options"))
def info(
    path: Annotated[str, typer.Argument(metavar="SKETCH|FIT", help="Its path or URL.")],
    as_json: flags.AsJson = False,
    **options: Any,
) -> None:
    """Check a stored sketch or a saved fit, and show what it holds."""
    from ..results.fit import open_fit
    from ..storage.fit_file import may_be_saved_fit

    if may_be_saved_fit(path, **options):
        print_result(open_fit(path, **options), as_json)
    else:
        print_result(_opened(path, **options), as_json)


@flags.with_options(without_defaults(options_of(ReadOptions)))
def update(
    path: _SketchPath,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Absorb the rows and files that a stored sketch's source has gained.

    They are read as the earlier rows were, unless a flag says otherwise.
    """
    old = _opened(path, options["storage_options"])
    with connected_client(scheduler) as client:
        new = old.update(client=client, progress=flags.wants_progress(progress), **options)
    if new is not old:
        new.save(path, overwrite=True, storage_options=options["storage_options"])
    gained = new.n_rows - old.n_rows
    print(f"Absorbed {gained:,} new rows." if gained else "No new rows.", file=sys.stderr)
    print_result(new, as_json)


@flags.with_options(options_named("storage_options"))
def merge(
    paths: Annotated[list[str], typer.Argument(metavar="SKETCH...", help="The sketches to add.")],
    out: _Out,
    overwrite: _Overwrite = False,
    as_json: flags.AsJson = False,
    **options: Any,
) -> None:
    """Store the sketch of all the rows of several sketches."""
    from ..results.sketch import merge as merge_sketches

    total = _opened(paths[0], **options)
    for path in paths[1:]:  # one at a time, so that any number fit in memory
        total = merge_sketches([total, _opened(path, **options)])
    total.save(out, overwrite=overwrite, **options)
    print_result(total, as_json)


def _opened(path: str, storage_options: JsonObject | None) -> "Sketch":
    from ..results.sketch import open_sketch

    return open_sketch(path, storage_options=storage_options)
