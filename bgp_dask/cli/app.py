"""The command and its subcommands."""

from typing import Annotated

import typer

from .._version import __version__
from . import commands, ingest, serve, stored

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

app.command()(commands.fit)
app.command()(commands.plan)
app.command()(stored.sketch)
app.command()(stored.solve)
app.command()(stored.update)
app.command()(stored.merge)
app.command()(stored.info)
app.command()(ingest.ingest)
app.command()(serve.serve)
app.command()(commands.demo)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bgp-dask {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Least squares on data larger than memory, with an error bar on every coefficient."""
