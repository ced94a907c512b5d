"""Finding the header among a CSV file's first records."""

from collections import Counter

import numpy as np

from ..columns import PLAIN_NUMBER
from .options import CsvError, CsvSettings, csv_setting
from .values import is_number_or_missing

SampleRecord = tuple[int, int, list[str]]
"""A record as (the number of lines before it, the number up to its end, its fields)."""

_MIN_ROWS_FOR_A_RANGE, _MIN_ORDERED_COLUMNS = 20, 8
"""The evidence needed to take a first row of numbers for a header. With fewer rows, it may lie
outside the others' range by chance. With fewer columns, it may be in order by chance."""


def usual_width(records: list[SampleRecord]) -> int:
    """Return the commonest number of fields in the later records, as titles come first."""
    counts = Counter(len(cells) for _, _, cells in records[len(records) // 2 :])
    return max(counts, key=lambda width: (counts[width], width), default=1)


def header_of(
    records: list[SampleRecord], options: CsvSettings
) -> tuple[tuple[str, ...], int, bool]:
    """Return the names, the lines before the data, and whether its first row may be a header."""
    width = usual_width(records)
    at = 0 if options.skip_rows is not None else _first_full_record(records, width)
    if options.header is False:  # without a header, a row with gaps may be data and not a title
        at = next((i for i in range(at) if _is_data(records[i][2], width)), at)
    before, after, cells = records[at]
    has_header = options.header
    if has_header is None:
        has_header = not all(map(is_number_or_missing, cells))
    if not has_header:
        rows = [row for _, _, row in records[at + 1 :] if len(row) == len(cells)]
        is_doubtful = options.header is None and _may_be_labels(cells, rows)
        return tuple(f"x{j}" for j in range(width)), before, is_doubtful
    if at == len(records) - 1:
        width = len(cells)
    used = _used_fields(records[at + 1 :], width)
    if any(cells[width:]) or any(j >= len(cells) for j in used):
        raise CsvError(
            f"the header has {len(cells)} fields, but most rows have {width}. Correct it, or say "
            "how many lines stand above the header with "
            + csv_setting("skip_rows", 1)
            + ", or name the separator with "
            + csv_setting("separator", ";")
            + ".",
            before,
        )
    return tuple([*cells, *[""] * width][:width]), after, False


def _is_data(cells: list[str], width: int) -> bool:
    return len(cells) == width and any(cell and is_number_or_missing(cell) for cell in cells)


def _may_be_labels(first: list[str], rows: list[list[str]]) -> bool:
    """Return whether a row of numbers is unlike those below, as 0, 1, 2 or years would be."""
    skipped = int(not first[0])  # above the row labels of pandas
    table = np.array([[_number(cell) for cell in row[skipped:]] for row in [first, *rows]])
    top, below = table[0], table[1:]
    if not len(below) or not len(top) or np.isnan(top).any() or len(set(top)) < len(top):
        return False
    steps = np.diff(table, axis=1)
    is_ordered = np.asarray((steps > 0).all(axis=1) | (steps < 0).all(axis=1))
    if len(top) < _MIN_ORDERED_COLUMNS:
        is_ordered &= np.isclose(steps, steps[:, :1]).all(axis=1)
    if len(top) > 2 and is_ordered[0] and not is_ordered[1:].any():
        return True
    is_whole = np.array([not set(cell) & set(".,eE") for cell in first[skipped:]])
    has_decimals = np.mean([[bool(set(c) & set(".,")) for c in r[skipped:]] for r in rows], 0) > 0.9
    is_long = len(below) >= _MIN_ROWS_FOR_A_RANGE
    is_count = (
        is_whole.all() and (steps[0] == 1).all() and (not top[0] or (is_long and len(top) > 1))
    )
    is_trend = (np.diff(table, axis=0) >= 0).all(axis=0)
    if has_decimals.all() and is_whole.all() and len(top) > 2 and len(rows) > 2:
        return True
    if is_count and (has_decimals & ~is_trend).any():
        return True
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    outside = np.maximum(low - top, top - high)
    is_apart = is_count and not top[0] and ((outside > 1) & ~is_trend).any()
    return is_long and bool(is_apart or (outside > high - low).all())


def _number(cell: str) -> float:
    plain = cell.replace(",", ".")
    return value if PLAIN_NUMBER.fullmatch(plain) and abs(value := float(plain)) < 1e300 else np.nan


def _used_fields(records: list[SampleRecord], width: int) -> set[int]:
    rows = [cells for _, _, cells in records if len(cells) == width]
    return {j for j, column in enumerate(zip(*rows, strict=True)) if any(column)}


def _first_full_record(records: list[SampleRecord], width: int) -> int:
    """Return the position of the first record that is not a title or a note.

    Titles, notes and rows of group names leave gaps above columns that hold data. The first column
    may lack a name, as pandas and R write their row labels so.
    """
    needed = _used_fields(records[len(records) // 2 :], width) - {0}
    filled = [{j for j, cell in enumerate(cells) if cell} for _, _, cells in records]
    at = next((i for i, present in enumerate(filled) if needed <= present), 0)
    numeric = [any(c and is_number_or_missing(c) for c in cells) for _, _, cells in records]
    if numeric[at]:  # this may be data already, below a header that has gaps or rows that do
        above = [i for i in range(at) if len(records[i][2]) == width and not numeric[i]]
        wide = [i for i in above if len(filled[i]) > 1]
        if wide:
            return max(wide, key=lambda i: len(filled[i]))
        if all(map(is_number_or_missing, records[at][2])):
            is_data = [len(c) == width and all(map(is_number_or_missing, c)) for _, _, c in records]
            return is_data.index(True) if any(is_data) else at
    return at
