"""The typer application, which gathers the subcommands."""

import warnings
from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from .._version import __version__
from ..errors import InputError
from . import commands, ingest, predict, serve, sketches

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class _Command(TyperCommand):
    """A subcommand that warns of a repeated flag, and gives advice about a surplus argument."""

    allow_extra_args = True

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args([*args])
        for flag, count in Counter(given).items():
            if count > 1 and not flag.multiple:
                warnings.warn(
                    f"{flag.opts[0]} was given {count} times, and only the last one counts. "
                    "Say all that you mean in one.",
                    stacklevel=1,
                )
        if extra := super().parse_args(ctx, args):
            raise InputError(
                f"{extra[0]!r} is one argument too many. Put a glob in quotes, so that the shell "
                "leaves it whole, and join names with commas."
            )
        return extra


_COMMANDS: list[Any] = [
    commands.fit,
    commands.regress,
    commands.path,
    predict.predict,
    commands.plan,
    sketches.sketch,
    sketches.solve,
    sketches.update,
    sketches.merge,
    sketches.info,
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
def _main_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Regression on data larger than memory, in as few reads of it as the question allows."""
