"""The functions of one row that an expression may call."""

import datetime
from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Floats

_DAY = 86_400
_MAX_SECONDS = 1e15
_OF_ONE = (
    "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil round sin cos tan "
    "arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
)


def _chosen(condition: Floats, if_true: Floats, if_false: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


def _since(unit: str, start_of: str, first: int, seconds: Floats) -> Floats:
    """Whole units since the start of a longer one, or since 1970, in UTC."""
    known = np.abs(seconds) < _MAX_SECONDS
    times = np.floor(np.where(known, seconds, 0)).astype(np.int64).astype("M8[s]")
    count = times.astype(f"M8[{unit}]").astype(np.int64)
    if start_of:
        count = count - times.astype(f"M8[{start_of}]").astype(f"M8[{unit}]").astype(np.int64)
    return np.where(known, count + first, np.nan)


MATHEMATICS: dict[str, tuple[int, Callable[..., Floats]]] = {
    **{name: (1, getattr(np, name)) for name in _OF_ONE.split()},
    **{name: (2, getattr(np, name)) for name in ("minimum", "maximum", "power")},
    "clip": (3, np.clip),
    "where": (3, _chosen),
}
"""With how many arguments each takes."""
DATE_PARTS: dict[str, Callable[[Floats], Floats]] = {
    "year": partial(_since, "Y", "", 1970),
    "quarter": lambda seconds: _since("M", "Y", 0, seconds) // 3 + 1,
    "month": partial(_since, "M", "Y", 1),
    "day": partial(_since, "D", "M", 1),
    "dayofyear": partial(_since, "D", "Y", 1),
    "dayofweek": lambda seconds: (seconds // _DAY + 3) % 7,
    "weekday": lambda seconds: (seconds // _DAY + 3) % 7,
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
    "**": lambda base, power: base**power + 0 * base if np.any(power == 0) else base**power,
    "negative": np.negative,
    "positive": np.positive,
}


def start_of_day(seconds: Floats) -> Floats:
    return seconds // _DAY * _DAY


def seconds_of(text: str) -> float | None:
    """Of an ISO date or time. One with no zone is in UTC, as a column's is."""
    try:
        time = datetime.datetime.fromisoformat(text)
        whole = time.replace(microsecond=0, tzinfo=time.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        return None
    return whole + time.microsecond / 1e6  # rounded as a column's values are
