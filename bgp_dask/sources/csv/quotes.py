"""Finding where quoted fields begin and end, and handling quotes that a backslash escapes."""

import csv
import re

import numpy as np

from .options import CsvError, csv_setting
from .values import is_number_or_missing

_MAX_FIELDS_JUDGED = 50
"""How many multi-line fields of a block are checked for swallowed rows, which is slow."""


def open_quote(text: bytes, separator: str, start: int = 0) -> int | None:
    """Return the offset of a quoted field that is not properly closed, or None.

    A quote in the middle of a field is plain text.
    """
    if text.find(b'"', start) < 0 or (not start and _are_paired_within_lines(text, separator)):
        return None
    well_formed = rb'(?:%b|"(?:[^"]++|"")*+"(?=[ ]*+(?:[%b]|\Z)))*+'
    pattern = re.compile(well_formed % (_within_lines(separator), _ends(separator)))
    match = pattern.match(text, start)
    return match.end() if match and match.end() < len(text) else None


def _are_paired_within_lines(text: bytes, separator: str) -> bool:
    """Test quickly for the usual case, in which no quoted field spans lines.

    Every other quote must open a field, or double the quote before it.
    """
    codes = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    may_precede = np.isin(np.arange(256), [*b'"\n', ord(separator)])
    opening = quotes[2::2] if quotes[0] == 0 else quotes[::2]  # nothing precedes the first byte
    if len(quotes) % 2 or not may_precede[codes[opening - 1]].all():
        return False
    return not (np.searchsorted(quotes, np.flatnonzero(codes == ord("\n"))) % 2).any()


def require_no_swallowed_rows(text: bytes, separator: str, width: int) -> None:
    """Refuse text in which two stray quotes make one field of the rows between them."""
    pattern = re.compile(rb'(?:%b)*+("(?:[^"]++|"")*+")' % _within_lines(separator))
    fields: list[tuple[int, int]] = []
    while len(fields) < _MAX_FIELDS_JUDGED and (
        match := pattern.match(text, fields[-1][1] if fields else 0)
    ):
        fields.append(match.span(1))
    candidates = [span for span in fields if _holds_rows(text, *span, separator, width)]
    for start, stop in candidates:
        lines = text.count(b"\n", start, stop)
        if lines > 1 or 2 * len(candidates) > len(fields):
            raise CsvError(
                f"a quote opens a field here that takes in the next {lines:,} lines, which look "
                "like rows. If quotes are plain text, pass "
                + csv_setting("quoting", "none")
                + "; if this is one field, pass "
                + csv_setting("quoting", "double")
                + ".",
                text.count(b"\n", 0, start),
            )


def _holds_rows(text: bytes, start: int, stop: int, separator: str, width: int) -> bool:
    before = text[text.rfind(b"\n", 0, start) + 1 : start]
    end = text.find(b"\n", stop)
    after = text[stop:end] if end >= 0 else text[stop:]
    plain = (before + text[start + 1 : stop - 1] + after).decode(errors="replace")
    try:
        rows = [cells for cells in csv.reader(plain.split("\n"), delimiter=separator) if cells]
    except csv.Error:
        return False
    full = [cells for cells in rows if len(cells) == width]
    if width < 2 or len(full) < max(2, 0.8 * len(rows)):
        return False
    numeric = [sum(is_number_or_missing(c.strip()) for c in col) for col in zip(*full, strict=True)]
    return len(full) in numeric and (len(full) > 2 or set(numeric) <= {0, 2})


def uses_backslashes(text: bytes, separator: str, width: int) -> bool:
    """Return whether more rows parse if a backslash escapes, as Spark and MySQL write them."""
    if b"\\" not in text or not (b'\\"' in text or b"\\" + separator.encode() in text):
        return False
    ends, between = _ends(separator), re.escape(separator.encode())

    def reach(opened: bytes, bare: bytes) -> tuple[int, bool]:
        """Return where the valid rows end, and whether the rest ends inside a quoted field."""
        field = rb'(?:%b"[ ]*+|%b)' % (opened, bare)
        row = rb"(?:(?:%b%b){%d}%b|[ ]*+)\r?(?:\n|\Z)" % (field, between, width - 1, field)
        pattern = rb"((?:%b)*+)((?:%b%b)*+%b\Z)?" % (row, field, between, opened)
        match = re.match(pattern, text, re.S)
        return (match.end(1), bool(match[2])) if match else (0, False)

    doubled = reach(rb'"(?:[^"]++|"")*+', rb'[^"%b]*+' % ends)
    return doubled[0] < len(text) and doubled < reach(
        rb'"(?:[^"\\]++|\\.)*+', rb'(?:[^"\\%b]++|\\.)*+' % ends
    )


def without_backslashes(text: bytes, separator: str, is_stated: bool) -> bytes:
    """Rewrite backslash escapes as standard quoting.

    Unless the user stated this quoting, a doubled backslash stays, as in blocks with no escape.
    """
    ends = _ends(separator)
    clean = rb'(?:(?:"[^"\\]*+"|(?!")[^\\%b]*+)[%b])*+' % (ends, ends)
    escaped = rb'"((?:[^"\\]++|\\.|"")*+)("?)|((?:[^\\%b]++|\\.)++)' % ends

    def unescaped(match: re.Match[bytes]) -> bytes:
        if match[1] == b'"':
            return b'""'
        is_special = match[1] in b"\r\n" + separator.encode() + (b"\\" if is_stated else b"")
        return match[1] if is_special else match[0]

    def quoted(match: re.Match[bytes]) -> bytes:
        before, inside, closing, bare = match.groups()
        if bare is not None:
            inside, closing = re.sub(rb'(\\.)|"', lambda m: m[1] or b'""', bare, flags=re.S), b'"'
        if inside is None:
            return before
        return b'%b"%b%b' % (before, re.sub(rb"\\(.)", unescaped, inside, flags=re.S), closing)

    return re.sub(rb"(%b)(?:%b)?" % (clean, escaped), quoted, text, flags=re.S)


def _ends(separator: str) -> bytes:
    return re.escape(separator.encode()) + rb"\r\n"


def _within_lines(separator: str) -> bytes:
    """Return a pattern that matches anything but a quoted field with a line break."""
    return rb'[^"]++|(?<=[^%b])"|"(?:[^"\n]++|"")*+"' % _ends(separator)
