"""The commands' flags. Those that mirror an option of the library derive from its declaration."""

import contextlib
import csv
import functools
import inspect
import json
import re
import sys
from collections.abc import Callable
from decimal import Decimal
from typing import Annotated

import typer

from ..checks import (
    Alphas,
    Choice,
    ColumnList,
    ColumnOrArray,
    Dictionary,
    Expression,
    Flag,
    Folds,
    Pair,
    Real,
    Whole,
)
from ..errors import InputError
from ..options import Option

Command = Callable[..., None]
SOURCE_HELP = "The path, glob or URL of zarr, Delta, Parquet, CSV, Feather, NetCDF or .npy data."


def _flag(help: str, panel: str, *names: str, metavar: str | None = None) -> object:
    return typer.Option(*names, help=help, rich_help_panel=panel, metavar=metavar)


Source = Annotated[str, typer.Argument(metavar="SOURCE", help=SOURCE_HELP)]
Target = Annotated[
    list[str] | None,
    _flag(
        "A column of SOURCE (repeat for several), or the path of an array.",
        "Data",
        metavar="NAME_OR_PATH",
    ),
]
Scheduler = Annotated[str | None, _flag("Run on this Dask cluster.", "Running", metavar="ADDRESS")]
AsJson = Annotated[bool, _flag("Print JSON instead of a table.", "Running", "--json")]
Report = Annotated[
    str | None, _flag("Also write one HTML page with plots.", "Running", metavar="FILE")
]
Save = Annotated[str | None, _flag("Keep the fit here, for `predict`.", "Running", metavar="FIT")]
Overwrite = Annotated[bool, _flag("Let --save replace a fit.", "Running", "--overwrite")]
ShowProgress = Annotated[
    bool | None,
    _flag("Show a bar on stderr. Default: on a terminal.", "Running", "--progress/--no-progress"),
]


def with_options(options: list[Option]) -> Callable[[Command], Command]:
    """Give a command a flag for each option. It receives them, parsed, as `**options`."""

    def with_flags(command: Command) -> Command:
        @functools.wraps(command)
        def parsing(**given: object) -> None:
            command(**given | {each.name: _parsed(each, given[each.name]) for each in options})

        *own, _ = inspect.signature(command).parameters.values()  # the last is **options
        parameters = [*own, *map(_parameter, options)]
        parsing.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        parsing.__annotations__ = {each.name: each.annotation for each in parameters}
        return parsing

    return with_flags


def _parameter(option: Option) -> inspect.Parameter:
    typed_as: object = str
    metavar = None
    match option.kind:
        case Flag():
            typed_as = bool
        case Whole():
            typed_as = int
        case Real():
            typed_as = float
        case ColumnList():
            typed_as, metavar = list[str], "A,B"
        case ColumnOrArray():
            metavar = "NAME_OR_PATH"
        case Expression():
            metavar = "EXPRESSION"
        case Folds():
            metavar = "COUNT_OR_COLUMN"
        case Alphas():
            metavar = "A,B"
        case Dictionary():
            metavar = "JSON"
        case Pair(names):
            metavar = names
        case Choice(choices=choices):
            metavar = "|".join(choices)
    annotation = Annotated[typed_as, _flag(option.help, option.group, metavar=metavar)]  # type: ignore[valid-type]
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=annotation
    )


def _parsed(option: Option, typed: object) -> object:
    flag = "--" + option.name.replace("_", "-")
    match option.kind, typed:
        case ColumnList(), list():
            return parsed_names(typed)
        case Folds(), str() if re.fullmatch("-?[0-9]{1,18}", typed):
            return int(typed)
        case Alphas(), str():
            with contextlib.suppress(ValueError):
                return [*map(float, typed.split(","))]
            raise InputError(f"{flag} takes numbers, as in 1,0.1,0.01; got {typed!r}.")
        case Pair(_, example), str():
            try:
                first, second = map(float, typed.split(","))
            except ValueError:
                raise InputError(
                    f"{flag} takes two numbers, as in {example}; got {typed!r}."
                ) from None
            return first, second
        case Dictionary(example), str():
            with contextlib.suppress(ValueError):
                if isinstance(settings := json.loads(typed), dict):
                    return settings
            # It is not echoed, as it may hold credentials.
            raise InputError(f"{flag} takes a JSON object, as in '{example}'.")
    return typed


def parsed_target(target: list[str] | None) -> str | list[str] | None:
    """Return one --target as a string, several as a list, and none as None."""
    return target[0] if target and len(target) == 1 else target or None


def parsed_names(given: list[str] | None) -> list[str] | None:
    """Return the comma-separated names in every use of a flag. Double quotes protect a comma."""
    if not given:
        return None
    return [name.strip() for row in csv.reader(given, skipinitialspace=True) for name in row]


def parsed_arrays(source: str) -> dict[str, str]:
    """Return the paths in a SOURCE such as {"X": "A.zarr", "y": "b.zarr"}, or else {}."""
    if not source.lstrip().startswith('{"'):
        return {}
    with contextlib.suppress(ValueError):
        arrays = json.loads(source)
        if all(isinstance(path, str) for path in arrays.values()):
            return dict(arrays)
    raise InputError("""SOURCE must map names to paths, as in '{"X": "A.zarr", "y": "b.zarr"}'.""")


def parsed_count(text: str) -> int:
    """Return the count that --rows gives, which may be written as 1e9 or 1_000_000."""
    try:
        value = Decimal(text)
        if abs(value) < 2**64 and value == int(value):
            return int(value)
    except ArithmeticError:
        pass
    raise InputError(f"--rows={text!r} is not a count. Write it as 1000000 or 1e6.")


def wants_progress(progress: bool | None) -> bool:
    """Return whether to show a progress bar, which by default only a terminal gets."""
    return sys.stderr.isatty() if progress is None else progress
