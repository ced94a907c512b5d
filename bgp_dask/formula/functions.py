"""The functions that an expression may call, each of which works on one row at a time.

A time is a number of seconds since 1970, in UTC.
"""

import datetime
from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Floats

_DAY_SECONDS = 86_400
_MAX_SECONDS = 1e15
"""A time that is further from 1970 has no calendar date, and its parts are NaN."""
_UNARY_FUNCTIONS = (
    "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil round sin cos tan "
    "arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
)


def _where(condition: Floats, if_true: Floats, if_false: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


def _power(base: Floats, power: Floats) -> Floats:
    # NumPy makes NaN**0 equal 1. Adding 0 * base keeps a missing value missing.
    return base**power + 0 * base if np.any(power == 0) else base**power


def _calendar_part(unit: str, start_of: str, first: int, seconds: Floats) -> Floats:
    """Count the whole `unit`s from the start of the enclosing `start_of`, starting at `first`.

    Both are NumPy's codes for units of time. With no `start_of`, the count starts in 1970.
    """
    known = np.abs(seconds) < _MAX_SECONDS
    times = np.floor(np.where(known, seconds, 0)).astype(np.int64).astype("M8[s]")
    count = times.astype(f"M8[{unit}]").astype(np.int64)
    if start_of:
        count = count - times.astype(f"M8[{start_of}]").astype(f"M8[{unit}]").astype(np.int64)
    return np.where(known, count + first, np.nan)


def _day_of_week(seconds: Floats) -> Floats:
    return (seconds // _DAY_SECONDS + 3) % 7  # Monday is 0, and 1970 began on a Thursday


MATHEMATICS: dict[str, tuple[int, Callable[..., Floats]]] = {
    **{name: (1, getattr(np, name)) for name in _UNARY_FUNCTIONS.split()},
    **{name: (2, getattr(np, name)) for name in ("minimum", "maximum", "power")},
    "clip": (3, np.clip),
    "where": (3, _where),
}
"""Each mathematical function's number of arguments, and its implementation."""
DATE_PARTS: dict[str, Callable[[Floats], Floats]] = {
    "year": partial(_calendar_part, "Y", "", 1970),
    "quarter": lambda seconds: _calendar_part("M", "Y", 0, seconds) // 3 + 1,
    "month": partial(_calendar_part, "M", "Y", 1),
    "day": partial(_calendar_part, "D", "M", 1),
    "dayofyear": partial(_calendar_part, "D", "Y", 1),
    "dayofweek": _day_of_week,
    "weekday": _day_of_week,
    "hour": lambda seconds: seconds // 3600 % 24,
    "minute": lambda seconds: seconds // 60 % 60,
}
ARITHMETIC: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": _power,
    "negative": np.negative,
    "positive": np.positive,
}


def start_of_day(seconds: Floats) -> Floats:
    """Round each time down to midnight."""
    return seconds // _DAY_SECONDS * _DAY_SECONDS


def seconds_of(text: str) -> float | None:
    """Return an ISO date or time as seconds since 1970, or None if the text is not one.

    A time with no zone is in UTC, as a column's times are.
    """
    try:
        time = datetime.datetime.fromisoformat(text)
        whole = time.replace(microsecond=0, tzinfo=time.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        return None
    return whole + time.microsecond / 1e6  # rounded as a column's values are
