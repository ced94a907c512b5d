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
    as_changes,
    declared,
    for_keeping,
    named,
)
from . import flags
from .clusters import joined
from .commands import present
from .reports import check_report_path, write_report
from .saved import Overwrite, Save, Saving

if TYPE_CHECKING:
    from .. import Sketch

_Sketch = Annotated[str, typer.Argument(metavar="SKETCH", help="A stored sketch's path or URL.")]
_Out = Annotated[str, typer.Option(metavar="SKETCH", help="Where to keep the sketch.")]
_Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a sketch that is there.")]


@flags.taking(for_keeping(declared(DataOptions, SizeOptions, DrawOptions)))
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
    with joined(scheduler) as client:
        made = api.sketch(source, flags.parsed_target(target), client=client, **options)
    present(made, as_json)


@flags.taking(named("features", "ridge", "storage_options"))
def solve(
    path: _Sketch,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    save: Save = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Fit some or all of a stored sketch's features, without the data."""
    storage_options = options.pop("storage_options")
    check_report_path(report, [path], storage_options)
    saving = Saving(save, overwrite, [path], storage_options)
    fit = _opened(path, storage_options).solve(**options)
    present(fit, as_json)
    saving.keep(fit)
    write_report(report, fit)


@flags.taking(named("storage_options"))
def info(
    path: Annotated[str, typer.Argument(metavar="SKETCH|FIT", help="Its path or URL.")],
    as_json: flags.AsJson = False,
    **options: Any,
) -> None:
    """Check a stored sketch or a saved fit, and show what it holds."""
    from ..results.fit import open_fit
    from ..storage.fit_file import is_file

    present((open_fit if is_file(path, **options) else _opened)(path, **options), as_json)


@flags.taking(as_changes(declared(ReadOptions)))
def update(
    path: _Sketch,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
    progress: flags.ShowProgress = None,
    **options: Any,
) -> None:
    """Absorb the rows and files that a stored sketch's source has gained.

    They are read as the earlier rows were, unless a flag says otherwise.
    """
    old = _opened(path, options["storage_options"])
    with joined(scheduler) as client:
        new = old.update(client=client, progress=flags.wants_progress(progress), **options)
    if new is not old:
        new.save(path, overwrite=True, storage_options=options["storage_options"])
    gained = new.n_rows - old.n_rows
    print(f"Absorbed {gained:,} new rows." if gained else "No new rows.", file=sys.stderr)
    present(new, as_json)


@flags.taking(named("storage_options"))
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
    present(total, as_json)


def _opened(path: str, storage_options: JsonObject | None) -> "Sketch":
    from ..results.sketch import open_sketch

    return open_sketch(path, storage_options=storage_options)
