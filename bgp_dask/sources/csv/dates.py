"""Recognising and parsing dates and times that are written as text."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...arrays import Floats
from ...errors import InputError, require_extra
from ..arrow import arrow_values
from ..chunks import times_of
from .options import CsvSettings, csv_setting

NoteWarning = Callable[[str], None]
"""A function that records a warning about a guess."""

_ISO = "ISO8601"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATES = {
    r"\d{4}([-/])\d\d?\1\d\d?": (_ISO,),
    r"\d{4}(\.)\d\d?\.\d\d?": ("%Y.%m.%d",),
    r"(?=\d\d\.\d\d|.*\d{4})\d\d?(\.)\d\d?\.(?:\d{4}|\d\d)": ("%d.%m.%Y",),
    r"\d\d?([-/])\d\d?\1(?:\d{4}|\d\d)": ("%d/%m/%Y", "%m/%d/%Y"),
    rf"\d\d?([-/ ]?){_MONTH}\1(?:\d{{4}}|\d\d)": ("%d/%b/%Y", "%d/%B/%Y"),
    rf"{_MONTH}( )\d\d?, \d{{4}}": ("%b %d, %Y", "%B %d, %Y"),
}
_FORMATS = {re.compile(shape + "(?![^ T])", re.I): formats for shape, formats in _DATES.items()}
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_MAX_YEARS_AHEAD = 10
"""A two-digit year that is read as further in the future than this draws a warning."""
_LIKELY_YEARS = range(1800, 2200)


def date_at_start(text: str) -> re.Match[str] | None:
    """Match a date of any known shape at the start of the text."""
    return next(filter(None, (shape.match(text) for shape in _FORMATS)), None)


def readable_dates(texts: list[str], form: str, are_numbers: bool) -> list[str]:
    """Return the texts that a stated format can read.

    Many numbers could be read as dates, so a number must be written exactly as its date would be.
    """
    seconds = seconds_of(pa.array(texts, pa.string()), form)
    read = [(t, time) for t, time in zip(texts, times_of(seconds).tolist(), strict=True) if time]
    return [
        text
        for text, time in read
        if not are_numbers
        or (time.year in _LIKELY_YEARS and time.strftime(form).lstrip("0") == text.lstrip("0"))
    ]


def date_format_of(
    texts: pa.Array, name: str, stated: str | None, note_warning: NoteWarning
) -> str:
    """Return the format that reads most of the texts. Refuse a tie between day and month."""
    distinct = texts.drop_null().unique()
    match = next(filter(None, map(date_at_start, distinct[:100].to_pylist())), None)
    formats = _FORMATS[match.re] if match else ()
    is_evident = bool(formats) and not formats[0].startswith(("%d/%m", "%d.%m"))
    if stated and not (is_evident and np.isnan(seconds_of(distinct, stated)).all()):
        return stated
    if not match or formats == (_ISO,):
        return _ISO
    year = "%Y" if re.search(r"\d{4}", match[0]) else "%y"
    dates = [form.replace("/", match[1]).replace("%Y", year) for form in formats]
    if not is_evident and re.fullmatch(r"\d\d\D\d\d\D\d\d", match[0]):
        dates.append("%y/%m/%d".replace("/", match[1]))
    readings = {d + clock: seconds_of(distinct, d + clock) for d in dates for clock in _CLOCKS}
    read = {form: np.count_nonzero(~np.isnan(seconds)) for form, seconds in readings.items()}
    best, *tied = [form for form in read if read[form] == max(read.values())]
    if is_evident or not read[best]:
        return best
    for other in tied:
        dates_here = f"The dates in the column {name!r}, such as {match.string!r},"
        choice = "Say which with " + csv_setting("date_format", best) + f" or {other!r}."
        if not other.startswith("%y"):
            raise InputError(f"{dates_here} may have the day or the month first. " + choice)
        if _may_start_with_year(readings[best], readings[other], match[1]):
            note_warning(
                f"{dates_here} were read with the year last, but may have it first. " + choice
            )
    return best


def _may_start_with_year(year_last: Floats, year_first: Floats, mark: str) -> bool:
    """Return whether dates such as 15/01/24 are plausible with the year first.

    A wrong reading takes days for years, which scatters the dates.
    """
    last, first = (seconds[~np.isnan(seconds)] for seconds in (year_last, year_first))
    if np.ptp(first) < np.ptp(last) or (_is_sorted(first) and not _is_sorted(last)):
        return True
    years = [len(np.unique(times_of(seconds).astype("M8[Y]"))) for seconds in (last, first)]
    is_first_of_month = times_of(first).astype("M8[D]") == times_of(first).astype("M8[M]")
    is_in_order = len(last) > 2 and _is_sorted(last) and not _is_sorted(first)
    return bool(is_first_of_month.all()) or (mark == "-" and years[1] <= 12 and not is_in_order)


def _is_sorted(seconds: Floats) -> bool:
    return bool((np.diff(seconds) >= 0).all() or (np.diff(seconds) <= 0).all())


def in_their_century(
    seconds: Floats, form: str, name: str, options: CsvSettings, note_warning: NoteWarning
) -> Floats:
    """Move two-digit years, which were read as 1969 to 2068, to the century from `first_year`.

    Without that option, only warn of a year that lies far in the future.
    """
    if "%y" not in form or np.isnan(seconds).all():
        return seconds
    months = times_of(seconds).astype("M8[M]")
    years = np.where(np.isnan(seconds), 0, months.astype(np.int64) // 12 + 1970)
    if options.first_year is None:
        if (latest := years.max()) > datetime.date.today().year + _MAX_YEARS_AHEAD:
            note_warning(
                f"The two-digit year {latest % 100} in the column {name!r} was read as {latest}. "
                "Name the earliest year that is meant, as with "
                + csv_setting("first_year", 1930)
                + "."
            )
        return seconds
    moved = (years - options.first_year) % 100 + options.first_year - years
    days = (months + (12 * moved).astype("m8[M]")).astype("M8[D]") - months.astype("M8[D]")
    return seconds + days / np.timedelta64(1, "s")


def seconds_of(texts: pa.Array, form: str) -> Floats:
    """Parse texts to seconds since 1970, or NaN where one does not fit. The default zone is UTC."""
    if not form.endswith(("UTC", "GMT", "%Z", "%z")):
        texts = pc.replace_substring_regex(texts, r" ?(UTC|GMT)$", "")
    if form == _ISO:
        for zone in (None, "UTC"):
            try:
                return np.asarray(arrow_values(texts.cast(pa.timestamp("us", zone)), False))
            except pa.ArrowInvalid:
                continue
    elif re.fullmatch("(%[YymdHMS])+", form):  # saved as a number, it lost any leading zero
        texts = pc.utf8_lpad(texts, len(form) + (2 if "%Y" in form else 0), "0")
    pandas = require_extra("pandas", "tables", "Reading these dates")
    # pandas also takes "today" and a bare year.
    dated = re.compile(r"\d\D+\d|\d{6}" if form == _ISO else r"\d")
    plain = [t if t and dated.search(t) else None for t in texts.to_pylist()]
    try:
        times = pandas.to_datetime(plain, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format {form!r} cannot be used: {error}") from error
    return np.asarray(arrow_values(pa.array(times), False))
