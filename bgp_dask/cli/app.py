"""The command and its subcommands."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from .._version import __version__
from ..errors import InputError
from . import commands, ingest, serve, stored

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class _Command(TyperCommand):
    allow_extra_args = True

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if extra := super().parse_args(ctx, args):
            raise InputError(
                f"{extra[0]!r} is one argument too many. Put a glob in quotes, so that the shell "
                "leaves it whole, and join names with commas."
            )
        return extra


_COMMANDS: list[Any] = [
    commands.fit,
    commands.plan,
    stored.sketch,
    stored.solve,
    stored.update,
    stored.merge,
    stored.info,
    ingest.ingest,
    serve.serve,
    commands.demo,
]
for _function in _COMMANDS:
    app.command(cls=_Command)(_function)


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
