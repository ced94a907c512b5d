"""What a file's first lines tell: its charset, its separator, and where its table starts."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from typing import IO

from ...errors import InputError
from .charsets import as_utf8, starting_charset
from .lines import Lines
from .options import MOST_SKIPPED_LINES, CsvOptions, Misread, setting
from .spelling import is_number_or_missing, tidied

SAMPLE_BYTES = 2**18
_SEPARATORS = "\t;|,"
_SAMPLE_RECORDS = 200

_Record = tuple[int, int, list[str]]
"""The lines before it, the lines up to its end, and its fields."""


@dataclass(frozen=True)
class Dialect:
    charset: str
    """"" while all that has been seen is ASCII."""
    newline: str
    separator: str
    pads_quotes: bool
    """Whether spaces may stand between a separator and an opening quote."""
    names: tuple[str, ...]
    """One for each field. A field with no name is no column."""
    first_byte: int
    first_line: int
    has_multiline_fields: bool

    def lines(self, stream: IO[bytes], position: int) -> Lines:
        return Lines(stream, position, self.newline.encode(self.charset or "ascii"))

    def text(self, raw: bytes, charset: str) -> tuple[bytes, str]:
        text, charset = as_utf8(raw, charset)
        if self.newline == "\r":
            text = text.replace(b"\r", b"\n")
        if self.pads_quotes:
            separator = self.separator.encode()
            text = re.sub(re.escape(separator) + b' +"', lambda _: separator + b'"', text)
        return text, charset


def sniff(stream: IO[bytes], options: CsvOptions) -> Dialect:
    start = stream.read(SAMPLE_BYTES)
    charset, mark = starting_charset(start, options.encoding)
    glimpse = start[mark:].decode(charset or "latin-1", "replace")
    newline = "\r" if "\r" in glimpse[:-1] and "\n" not in glimpse else "\n"
    lines = Lines(stream, mark, newline.encode(charset or "ascii"))
    raw = lines.take(SAMPLE_BYTES)
    while raw.count(newline.encode()) < (options.skip_rows or 0) + 3 and not lines.at_end:
        raw += lines.take(len(raw))
    utf8, charset = as_utf8(raw, charset)
    text = io.StringIO(utf8.decode(), newline="").readlines()
    skipped, stated = options.skip_rows or 0, options.separator
    if text and (told := re.fullmatch(r'"?sep=([ -~\t])"?\s*', text[0])):
        skipped, stated = max(skipped, 1), stated or told[1]
    tables = {s: _records(text, skipped, s) for s in stated or _SEPARATORS}
    separator = max(tables, key=lambda candidate: _regularity(tables[candidate]))
    if not stated and _width(tables[separator]) == 1:
        separator = _separator_of_one_column(tables[","])
    records = tables[separator]
    if not records:
        raise Misread("there is no table here: the file is empty.", skipped)
    names, first_line = _header(records, options)
    padded = re.compile(re.escape(separator) + ' +"')
    return Dialect(
        charset=charset,
        newline=newline,
        separator=separator,
        pads_quotes=_records(text, skipped, separator, False) != records
        and any(map(padded.search, text)),
        names=names,
        first_byte=mark + len("".join(text[:first_line]).encode(charset or "ascii")),
        first_line=first_line,
        has_multiline_fields=any(last - first > 1 for first, last, _ in records),
    )


def _records(text: list[str], skipped: int, separator: str, padded: bool = True) -> list[_Record]:
    """Those that are not blank."""
    reader = csv.reader(
        text[skipped:], delimiter=separator, skipinitialspace=padded and separator != " "
    )
    records: list[_Record] = []
    before = skipped
    try:
        for fields in reader:
            cells = [tidied(field) for field in fields]
            if any(cells):
                records.append((before, skipped + reader.line_num, cells))
            before = skipped + reader.line_num
            if len(records) == _SAMPLE_RECORDS or (not records and before > MOST_SKIPPED_LINES):
                break
    except csv.Error:  # a field that is too long for this reader, though not for Arrow's
        pass
    return records


def _width(records: list[_Record]) -> int:
    """The usual number of fields. Titles come first, so the later records count."""
    counts = Counter(len(cells) for _, _, cells in records[len(records) // 2 :])
    return max(counts, key=lambda width: (counts[width], width), default=1)


def _regularity(records: list[_Record]) -> tuple[bool, float]:
    """With decimal commas the data may split evenly at commas too, but the header will not."""
    width = _width(records)
    regular = [cells for _, _, cells in records if len(cells) == width]
    return width > 1, len(regular) / max(1, len(records))


def _separator_of_one_column(records: list[_Record]) -> str:
    if records and all(len(cells[0].split()) > 1 for _, _, cells in records):
        last = records[-1][2][0].split()
        if sum(map(is_number_or_missing, last)) > 1:
            raise InputError(
                "The file's values seem to be separated by spaces. If by exactly one, pass "
                f"{setting('separator', ' ')}; otherwise save it with commas or tabs."
            )
    return ","


def _header(records: list[_Record], options: CsvOptions) -> tuple[tuple[str, ...], int]:
    """The columns' names, and how many lines come before the data."""
    width = _width(records)
    at = 0 if options.skip_rows is not None else _first_full_record(records, width)
    before, after, cells = records[at]
    has_header = options.header
    if has_header is None:
        has_header = not all(map(is_number_or_missing, cells))
    if not has_header:
        return tuple(f"x{j}" for j in range(width)), before
    if at == len(records) - 1:
        width = len(cells)
    used = _used_fields(records[at + 1 :], width)
    if any(cells[width:]) or any(j >= len(cells) for j in used):
        raise Misread(
            f"the header has {len(cells)} fields, but most rows have {width}. Correct it, or say "
            f"how many lines stand above the header with {setting('skip_rows', 1)}, or name the "
            f"separator with {setting('separator', ';')}.",
            before,
        )
    return tuple([*cells, *[""] * width][:width]), after


def _used_fields(records: list[_Record], width: int) -> set[int]:
    rows = [cells for _, _, cells in records if len(cells) == width]
    return {j for j, column in enumerate(zip(*rows, strict=True)) if any(column)}


def _first_full_record(records: list[_Record], width: int) -> int:
    """Titles, notes and rows of group names leave gaps above columns that hold data.

    The first column may lack a name, as pandas and R write their row labels.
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
