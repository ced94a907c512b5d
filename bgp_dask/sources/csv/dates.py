"""Dates and times written as text."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError, require_extra
from ..arrow import arrow_values
from ..rows import Floats
from .options import setting

_ISO = "ISO8601"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATES = {
    r"\d{4}([-/])\d\d?\1\d\d?": (_ISO,),
    r"(?=\d\d\.\d\d|.*\d{4})\d\d?(\.)\d\d?\.(?:\d{4}|\d\d)": ("%d.%m.%Y",),
    r"\d\d?([-/])\d\d?\1(?:\d{4}|\d\d)": ("%d/%m/%Y", "%m/%d/%Y"),
    rf"\d\d?([- ]){_MONTH}\1(?:\d{{4}}|\d\d)": ("%d/%b/%Y", "%d/%B/%Y"),
    rf"{_MONTH}( )\d\d?, \d{{4}}": ("%b %d, %Y", "%B %d, %Y"),
}
_FORMATS = {re.compile(shape + "(?![^ T])", re.I): formats for shape, formats in _DATES.items()}
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def date_at_start(text: str) -> re.Match[str] | None:
    return next(filter(None, (shape.match(text) for shape in _FORMATS)), None)


def date_format_of(texts: Any, name: str, stated: str | None) -> str:
    """The format that reads most of the texts. Refuses a tie between day and month."""
    distinct = texts.drop_null().unique()
    match = next(filter(None, map(date_at_start, distinct[:100].to_pylist())), None)
    formats = _FORMATS[match.re] if match else ()
    if stated and not (formats == (_ISO,) and np.isnan(seconds_of(distinct, stated)).all()):
        return stated
    if not match or formats == (_ISO,):
        return _ISO
    year = "%Y" if re.search(r"\d{4}$", match[0]) else "%y"
    dates = [form.replace("/", match[1]).replace("%Y", year) for form in formats]
    readings = {d + clock: seconds_of(distinct, d + clock) for d in dates for clock in _CLOCKS}
    read = {form: np.count_nonzero(~np.isnan(seconds)) for form, seconds in readings.items()}
    best, *tied = [form for form in read if read[form] == max(read.values())]
    for other in tied:
        if read[best] and "%m" in best and best[:2] != other[:2]:
            raise InputError(
                f"The dates in the column {name!r}, such as {match.string!r}, may have the day or "
                f"the month first. Say which with {setting('date_format', best)} or {other!r}."
            )
    return best


def seconds_of(texts: Any, form: str) -> Floats:
    """Since 1970 UTC, or NaN where a text does not fit. A time with no zone is in UTC."""
    if form == _ISO:
        for zone in (None, "UTC"):
            try:
                return np.asarray(arrow_values(texts.cast(pa.timestamp("us", zone)), False))
            except pa.ArrowInvalid:
                continue
    pandas = require_extra("pandas", "tables", "Reading these dates")
    # pandas also takes "today" and a bare year.
    plain = [t if t and re.search(r"\d\D+\d|\d{6}", t) else None for t in texts.to_pylist()]
    try:
        times = pandas.to_datetime(plain, format=form, errors="coerce", utc=True)
    except ValueError as error:
        raise InputError(f"date_format {form!r} cannot be used: {error}") from error
    return np.asarray(arrow_values(pa.array(times), False))
