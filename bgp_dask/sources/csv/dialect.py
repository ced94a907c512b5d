"""Detection of a CSV file's charset, separator and header from its first lines."""

import contextlib
import csv
import io
import re
from dataclasses import dataclass
from typing import IO

from ...errors import InputError
from .charsets import as_utf8, is_evidently_unicode, starting_charset
from .headers import SampleRecord, header_of, usual_width
from .lines import Lines
from .options import MAX_SKIPPED_LINES, CsvError, CsvSettings, csv_setting
from .values import is_number_or_missing, normalised

SAMPLE_BYTES = 2**18
"""How much of a file is used to guess from. More is surer, but each file opens more slowly."""
_SEPARATORS = "\t;|,"
_SAMPLE_RECORDS = 200
"""How many records decide the separator and the header. More is surer, but slower."""
_DROPPED_OPTIONS = ((), ("separator",), ("skip_rows",), ("separator", "skip_rows"))
"""The sets of inherited options to try dropping, in turn, until a table is found."""


@dataclass(frozen=True)
class Dialect:
    """How a CSV file is written, and where its data starts."""

    charset: str
    """The charset, or "" while all that has been seen is ASCII."""
    newline: str
    separator: str
    pads_quotes: bool
    """Whether spaces may stand between a separator and an opening quote."""
    names: tuple[str, ...]
    """The name of each field. A field whose name is empty is not a column."""
    first_byte: int
    first_line: int
    has_multiline_fields: bool
    may_have_numeric_header: bool
    """Whether the first row was taken as data, though it may be a header of numbers."""

    def lines(self, stream: IO[bytes], position: int) -> Lines:
        """Return a reader of the stream's lines from this byte offset."""
        return Lines(stream, position, self.newline.encode(self.charset or "ascii"))

    def text(self, raw: bytes, charset: str) -> tuple[bytes, str]:
        """Return the bytes as UTF-8 with newlines and quotes as Arrow wants, and their charset."""
        text, charset = as_utf8(raw, charset)
        if self.newline == "\r":
            text = text.replace(b"\r", b"\n")
        if self.pads_quotes:
            separator = self.separator.encode()
            text = re.sub(re.escape(separator) + b' +"', lambda _: separator + b'"', text)
        return text, charset


def sniff(stream: IO[bytes], options: CsvSettings) -> tuple[Dialect, CsvSettings]:
    """Return a file's dialect, and the options without any inherited ones that it contradicts."""
    if "encoding" in options.inherited:
        if is_evidently_unicode(stream.read(SAMPLE_BYTES), options.encoding):
            options = options.without_inherited("encoding")
        stream.seek(0)
    if options.inherited.intersection(_DROPPED_OPTIONS[-1]):
        for dropped in _DROPPED_OPTIONS:
            with contextlib.suppress(CsvError, InputError):
                dialect = _sniffed(stream, own := options.without_inherited(*dropped))
                if _has_columns(dialect, own):
                    return dialect, own
    return _sniffed(stream, options), options


def _has_columns(dialect: Dialect, options: CsvSettings) -> bool:
    """Return whether several columns were found, with names or with `header` stated."""
    has_header = dialect.names[0] != "x0" or dialect.names[-1] != f"x{len(dialect.names) - 1}"
    has_text_names = has_header and not any(
        name and is_number_or_missing(name) for name in dialect.names
    )
    return len(dialect.names) > 1 and (has_text_names or options.header is not None)


def _sniffed(stream: IO[bytes], options: CsvSettings) -> Dialect:
    stream.seek(0)
    start = stream.read(SAMPLE_BYTES)
    charset, mark = starting_charset(start, options.encoding)
    glimpse = start[mark:].decode(charset or "latin-1", "replace")
    newline = "\r" if "\r" in glimpse[:-1] and "\n" not in glimpse else "\n"
    lines = Lines(stream, mark, newline.encode(charset or "ascii"))
    raw = lines.take(SAMPLE_BYTES)
    while raw.count(newline.encode()) < (options.skip_rows or 0) + 3 and not lines.at_end:
        try:
            raw += lines.take(len(raw))
        except CsvError as fault:
            raise fault.shifted(raw.count(newline.encode())) from None
    utf8, charset = as_utf8(raw, charset)
    text = io.StringIO(utf8.decode(), newline="").readlines()
    skipped, stated = options.skip_rows or 0, options.separator
    if text and (told := re.fullmatch(r'"?sep=([ -~\t])"?\s*', text[0])):
        skipped, stated = max(skipped, 1), stated or told[1]
    candidates = stated or [s for s in _SEPARATORS if s == "," or s.encode() in utf8]
    tables = {s: _table(text, skipped, s, options.quoting) for s in candidates}
    separator = max(tables, key=lambda candidate: _regularity(tables[candidate]))
    if not stated and usual_width(tables[separator]) == 1:
        separator = _separator_of_one_column(tables[","])
    records = tables[separator]
    if not records:
        raise CsvError("there is no table here: the file is empty.", skipped)
    names, first_line, is_doubtful = header_of(records, options)
    is_padded = b' "' in utf8 and re.search(re.escape(separator.encode()) + b' +"', utf8)
    return Dialect(
        charset=charset,
        newline=newline,
        separator=separator,
        pads_quotes=bool(is_padded)
        and _table(text, skipped, separator, options.quoting, padded=False) != records,
        names=names,
        first_byte=mark + len("".join(text[:first_line]).encode(charset or "ascii")),
        first_line=first_line,
        has_multiline_fields=any(last - first > 1 for first, last, _ in records),
        may_have_numeric_header=is_doubtful,
    )


def _table(
    text: list[str], skipped: int, separator: str, quoting: str | None, padded: bool = True
) -> list[SampleRecord]:
    whole = "".join(text)
    is_escaped = not quoting and ('\\"' in whole or f"\\{separator}" in whole)
    ways = ["double", "backslash"] if is_escaped else [quoting or "double"]
    return max((_records(text, skipped, separator, way, padded) for way in ways), key=_regularity)


def _records(
    text: list[str], skipped: int, separator: str, way: str, padded: bool
) -> list[SampleRecord]:
    """Return the first records that are not blank."""
    reader = csv.reader(
        text[skipped:],
        delimiter=separator,
        skipinitialspace=padded and separator != " ",
        escapechar="\\" if way == "backslash" else None,
        quoting=csv.QUOTE_NONE if way == "none" else csv.QUOTE_MINIMAL,
    )
    records: list[SampleRecord] = []
    before = skipped
    try:
        for fields in reader:
            cells = [normalised(field) for field in fields]
            if any(cells):
                records.append((before, skipped + reader.line_num, cells))
            before = skipped + reader.line_num
            if len(records) == _SAMPLE_RECORDS or (not records and before > MAX_SKIPPED_LINES):
                break
    except csv.Error:  # a field that is too long for this reader, though not for Arrow's
        pass
    return records


def _regularity(records: list[SampleRecord]) -> tuple[bool, float]:
    """Score a separator: whether it gives several fields, and the share of records that agree.

    With decimal commas the data may split evenly at commas too, but the header will not.
    """
    width = usual_width(records)
    regular = [cells for _, _, cells in records if len(cells) == width]
    return width > 1, len(regular) / max(1, len(records))


def _separator_of_one_column(records: list[SampleRecord]) -> str:
    if records and all(len(cells[0].split()) > 1 for _, _, cells in records):
        last = records[-1][2][0].split()
        if sum(map(is_number_or_missing, last)) > 1:
            raise InputError(
                "The file's values seem to be separated by spaces. If by exactly one, pass "
                + csv_setting("separator", " ")
                + "; otherwise save it with commas or tabs."
            )
    return ","
