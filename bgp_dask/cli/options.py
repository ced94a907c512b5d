"""Flags that several commands share. Each mirrors the keyword argument of the same name."""

import csv
import json
import sys
from decimal import Decimal
from typing import Annotated, Any

from typer import Option

from ..errors import InputError
from ..keywords import DATA, SIZING

_DATA, _MODEL, _SKETCH, _RUN = "Data", "Model", "Sketch", "Running"


def _option(help: str, panel: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, rich_help_panel=panel, metavar=metavar)


Target = Annotated[
    list[str] | None,
    _option(
        "A column of SOURCE (repeat for several), or the path of an array.",
        _DATA,
        metavar="NAME_OR_PATH",
    ),
]
Features = Annotated[
    list[str] | None,
    _option("The columns to use. Default: all but the targets.", _DATA, metavar="A,B"),
]
Categorical = Annotated[
    list[str] | None, _option("Columns to turn into dummies, besides text.", _DATA, metavar="A,B")
]
CsvOptions = Annotated[
    str | None, _option("Settles what a CSV file leaves ambiguous.", _DATA, metavar="JSON")
]
Intercept = Annotated[bool, _option("Fit a constant too.", _MODEL)]
Weights = Annotated[
    str | None, _option("Precision weights, one per row.", _DATA, metavar="NAME_OR_PATH")
]
Missing = Annotated[
    str, _option("What to do about a missing value's row.", _DATA, metavar="raise|drop")
]
Ridge = Annotated[float, _option("A penalty on the slopes' squared norm.", _MODEL)]
Accuracy = Annotated[
    str, _option("Refine with more passes.", _MODEL, metavar="sketch|statistical|full")
]
Cov = Annotated[str, _option("The kind of standard error.", _MODEL, metavar="classical|HC0|HC1")]
StorageOptions = Annotated[str | None, _option("fsspec options for URLs.", _DATA, metavar="JSON")]
AbsentChunks = Annotated[
    str, _option("What to do about unwritten chunks.", _DATA, metavar="warn|raise|fill")
]

Eps = Annotated[float | None, _option("Accuracy, in (0, 1]. Default: from the shape.", _SKETCH)]
Delta = Annotated[float, _option("The chance, in (0, 0.5), that the bound fails.", _SKETCH)]
SketchRows = Annotated[int | None, _option("The sketch's rows: a power of two.", _SKETCH)]
PoolSize = Annotated[int | None, _option("Rows pooled into each: a power of two.", _SKETCH)]
Rule = Annotated[str, _option("How sizes are chosen.", _SKETCH, metavar="calibrated|theorem")]
Constants = Annotated[str | None, _option("For the theorem rule.", _SKETCH, metavar="C,C0")]
Method = Annotated[
    str, _option("Streaming needs no scratch disk.", _SKETCH, metavar="butterfly|streaming")
]
Seed = Annotated[int | None, _option("Repeat a fit. Default: a fresh seed.", _SKETCH)]

Scheduler = Annotated[str | None, _option("Run on this Dask cluster.", _RUN, metavar="ADDRESS")]
AsJson = Annotated[bool, _option("Print JSON instead of a table.", _RUN, "--json")]
Report = Annotated[
    str | None, _option("Also write one HTML page with plots.", _RUN, metavar="FILE")
]
ShowProgress = Annotated[
    bool | None,
    _option("Show a bar on stderr. Default: on a terminal.", _RUN, "--progress/--no-progress"),
]


def parsed_target(target: list[str] | None) -> str | list[str] | None:
    return target[0] if target and len(target) == 1 else target or None


def parsed_features(features: list[str] | None) -> list[str] | None:
    """A name that holds a comma is written in double quotes. A repeated flag adds more."""
    if not features:
        return None
    return [name.strip() for row in csv.reader(features, skipinitialspace=True) for name in row]


def parsed_count(text: str) -> int:
    """Also as people write large ones: 1e9, 1_000_000."""
    try:
        value = Decimal(text)
        if abs(value) < 2**64 and value == int(value):
            return int(value)
    except ArithmeticError:
        pass
    raise InputError(f"--rows={text!r} is not a count. Write it as 1000000 or 1e6.")


def parsed_constants(constants: str | None) -> tuple[float, float] | None:
    if constants is None:
        return None
    try:
        large, small = map(float, constants.split(","))
    except ValueError:
        raise InputError(
            f"--constants takes two numbers, as in 2,0.4; got {constants!r}."
        ) from None
    return large, small


def parsed_storage_options(text: str | None) -> dict[str, Any] | None:
    return _json_object("--storage-options", text, '{"anon": true}')


def parsed_csv_options(text: str | None) -> dict[str, Any] | None:
    return _json_object("--csv-options", text, '{"decimal": ","}')


def _json_object(flag: str, text: str | None, example: str) -> dict[str, Any] | None:
    if text is None:
        return None
    try:
        options = json.loads(text)
    except ValueError:
        options = None
    if not isinstance(options, dict):  # not echoed: it may hold credentials
        raise InputError(f"{flag} takes a JSON object, as in '{example}'.")
    return options


def wants_progress(progress: bool | None) -> bool:
    return sys.stderr.isatty() if progress is None else progress


_OTHERS = ("ridge", "accuracy", "cov", "seed", "progress")
_PARSERS: dict[str, Any] = {
    "features": parsed_features,
    "categorical": parsed_features,
    "storage_options": parsed_storage_options,
    "csv_options": parsed_csv_options,
    "constants": parsed_constants,
    "progress": wants_progress,
}


def keywords(
    given: dict[str, Any], names: tuple[str, ...] = DATA + SIZING + _OTHERS
) -> dict[str, Any]:
    """The library's keyword arguments among a command's parameters."""
    return {
        name: _PARSERS[name](given[name]) if name in _PARSERS else given[name]
        for name in names
        if name in given
    }
