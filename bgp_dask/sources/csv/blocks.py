"""Parsing a block of CSV text, which holds whole records, into columns of values."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..chunks import Chunk, Values, nan_column
from ..columns import BOOLEAN, CARRIED, CATEGORY, NUMBER, Column
from .dates import NoteWarning
from .dialect import Dialect
from .footers import is_footer
from .lines import MAX_RECORD_BYTES, Lines, count_lines
from .options import CsvError, CsvSettings, csv_setting
from .quotes import open_quote, uses_backslashes, without_backslashes
from .untyped import as_written
from .values import (
    BadValue,
    TextFormat,
    are_plain_numbers,
    converted,
    decimal_marks,
    missing_texts,
    trimmed_texts,
    updated_format,
)

_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_LAST_RECORDS_BYTES = 2**14
"""How much of a block's end is searched for a footer. More shows more rows, but is slower."""
FOOTER_KEY = ""
"""The key of a warning about a file's last rows, which no column can have as its name."""

Record = tuple[int, list[str]]
"""A record as (the number of lines before it, its fields)."""


@dataclass(eq=False)
class BlockParser:
    """A parser of one file's blocks.

    It learns the charset, and each column's format, from the first values that show them.
    """

    dialect: Dialect
    options: CsvSettings
    columns: Sequence[Column]
    formats: list[TextFormat]
    charset: str
    saw_na: set[int] = field(default_factory=set)
    """The positions of the categories in which the text NA was taken as missing."""
    warnings: dict[str, str] = field(default_factory=dict)
    """Warnings about guesses, by the column's name or FOOTER_KEY."""

    def text(self, raw: bytes, is_last: bool) -> bytes:
        """Return a block's bytes as UTF-8 with standard quoting, and without any footer."""
        return self._requoted(self._decoded(raw, is_last))

    def next_block(self, lines: Lines, min_bytes: int, with_tail: bool) -> bytes:
        """Read about `min_bytes` or more, and return text that does not end in a quoted field."""
        decoded = b""
        opened = more = 0  # where to resume the search for an open quote, and the bytes to add
        while True:
            try:
                raw = lines.take(more or min_bytes, with_tail and not more)
                decoded += self._decoded(raw, lines.at_end)
            except CsvError as fault:
                raise fault.shifted(count_lines(decoded)) from None
            text = self._requoted(decoded)
            found = open_quote(text, self.dialect.separator, opened if text is decoded else 0)
            if found is None or self.options.quoting == "none":
                return text
            if lines.at_end or len(text) - found > MAX_RECORD_BYTES:
                raise CsvError(
                    "a quote opens a field here, and is not closed before the next separator or "
                    "within 16 MiB. Close it, and double any quote inside the field. If quotes "
                    "are plain text, pass "
                    + csv_setting("quoting", "none")
                    + "; if a backslash escapes them, 'backslash'.",
                    text.count(b"\n", 0, found),
                )
            opened = found if text is decoded else 0
            more += more // 4 + 1

    def infer_formats(self, text: bytes) -> None:
        """Infer the columns' formats from a sample.

        If values may hold commas, all columns are read, as one may show the decimal mark of all.
        """
        may_hold_commas = self.dialect.separator != "," or b'"' in text
        positions = range(len(self.dialect.names)) if may_hold_commas else self._positions
        table, usual = self._as_texts(text, positions), set()
        if may_hold_commas:
            everything = pa.concat_arrays([c.combine_chunks() for c in table.columns])
            usual = decimal_marks(trimmed_texts(everything, self.options))
        for j, position in enumerate(self._positions):
            texts = table.column(position if may_hold_commas else j).combine_chunks()
            is_known = self.formats[j].kind or self.options.date_format or self.options.decimal
            if not is_known and are_plain_numbers(texts, has_no_commas=not may_hold_commas):
                self.formats[j] = TextFormat(NUMBER, ".")
                continue
            self._convert(text, j, texts, next(iter(usual)) if len(usual) == 1 else "")
            if self.formats[j].kind == CATEGORY:
                self._update_format(j, texts)

    def chunk(self, text: bytes) -> Chunk:
        """Parse a block of text into a chunk of the chosen columns."""
        positions = self._positions
        try:
            table = self._parsed(text, positions, self._fast_types())
            if self._may_have_blank_rows(table) and (cleaned := self._without_blanks(text)) != text:
                table = self._parsed(cleaned, positions, self._fast_types())
        except pa.ArrowInvalid:
            table = self._as_texts(text, positions)
        arrays = [array.combine_chunks() for array in table.columns[: len(positions)]]
        columns = [self._convert(text, j, array) for j, array in enumerate(arrays)]
        slots = ((j, each.slot) for j, each in enumerate(self.columns) if each.slot is not None)
        carried = {slot: as_written(arrays[j], self.options) for j, slot in slots}
        return Chunk(len(table), columns, carried=carried)

    def records(self, text: bytes) -> Iterator[Record]:
        """Yield the records that are not blank. This is slow, so it is for checks and messages."""
        stream = io.StringIO(text.decode(errors="replace"), newline="")
        quote = None if self.options.quoting == "none" else '"'
        reader = csv.reader(stream, delimiter=self.dialect.separator, quotechar=quote)
        before = 0
        while True:
            try:
                fields = next(reader)
            except StopIteration:
                return
            except csv.Error:  # a field that is too long for this reader, though not for Arrow's
                fields = ["…"] * len(self.dialect.names)
            if "".join(fields).strip():
                yield before, [cell.strip() for cell in fields]
            before = reader.line_num

    def line_of(self, text: bytes, row: int) -> int:
        """Return the number of lines in the text before one of its rows."""
        return next((line for line, _ in itertools.islice(self.records(text), row, None)), row)

    def last_records(self, text: bytes) -> list[Record]:
        """Return the records near the end of the text."""
        size = _LAST_RECORDS_BYTES + 64 * len(self.dialect.names)
        start = text.rfind(b"\n", 0, max(0, len(text) - size)) + 1
        before = count_lines(text[:start])
        return [(before + line, cells) for line, cells in self.records(text[start:])]

    def _decoded(self, raw: bytes, is_last: bool) -> bytes:
        text, self.charset = self.dialect.text(raw, self.charset)
        whole = text
        for _ in range((self.options.skip_footer or 0) if is_last else 0):
            text = self._without_blank_end(text)
            text = text[: text.rfind(b"\n") + 1]
        if text is whole or "skip_footer" not in self.options.inherited:
            return text
        last, above = self.records(whole[len(text) :]), self.last_records(text)
        if is_footer([c for _, c in last], [c for _, c in above], len(self.dialect.names)):
            return text
        self.warnings[FOOTER_KEY] = (
            "The last rows were kept, as they look like data, although earlier files had a footer. "
            "State it again with "
            + csv_setting("skip_footer", self.options.skip_footer)
            + ", or pass 0."
        )
        return whole

    def _requoted(self, text: bytes) -> bytes:
        quoting, separator = self.options.quoting, self.dialect.separator
        if quoting == "backslash" and b"\\" in text:
            return without_backslashes(text, separator, is_stated=True)
        if quoting is None and uses_backslashes(text, separator, len(self.dialect.names)):
            return without_backslashes(text, separator, is_stated=False)
        return text

    def _update_format(self, j: int, array: pa.Array, usual_mark: str = "") -> None:
        """Update the format of column j with what these values show."""
        name, texts = self.columns[j].name, trimmed_texts(array, self.options)
        self.formats[j] = updated_format(
            self.formats[j],
            texts,
            name,
            self.options,
            self.dialect.separator,
            self._warning_recorder(j),
            usual_mark,
        )

    def _warning_recorder(self, j: int) -> NoteWarning:
        return partial(self.warnings.__setitem__, self.columns[j].name)

    @cached_property
    def _positions(self) -> list[int]:
        order = {name: j for j, name in enumerate(self.dialect.names)}
        return [order[column.name] for column in self.columns]

    def _convert(self, text: bytes, j: int, array: pa.Array, usual_mark: str = "") -> Values:
        column, text_format = self.columns[j], self.formats[j]
        if text_format.kind == CARRIED:
            return nan_column(len(array))
        is_text = not (pa.types.is_floating(array.type) or pa.types.is_integer(array.type))
        try:
            if is_text and text_format.kind not in (BOOLEAN, CATEGORY) and not text_format.form:
                self._update_format(j, array, usual_mark)
                text_format = self.formats[j]
            if text_format.kind == CATEGORY and self.options.is_na_unstated:
                distinct = array.dictionary if array.type == _CODED_TEXT else array.unique()
                if "NA" in map(str.strip, distinct.to_pylist()):
                    self.saw_na.add(j)
            return converted(array, column, text_format, self.options, self._warning_recorder(j))
        except BadValue as bad:
            value, problem = bad.args
            position = self._positions[j]
            found = (n for n, cells in self.records(text) if cells[position:][:1] == [value])
            raise CsvError(problem, next(found, 0)) from None

    def _fast_types(self) -> list[pa.DataType]:
        """Return the types for Arrow to try first. If it refuses, the block is read as text.

        Arrow takes only one decimal mark, and no thousands marks.
        """
        marks = {".": pa.string(), ",": pa.string(), "": pa.int64()}
        marks[self._decimal_mark()] = pa.float64()
        types = (marks[s.form] if s.kind == NUMBER else _CODED_TEXT for s in self.formats)
        pairs = zip(types, self.columns, strict=True)
        return [own if column.slot is None else pa.string() for own, column in pairs]

    def _decimal_mark(self) -> str:
        return "," if TextFormat(NUMBER, ",") in self.formats else "."

    def _as_texts(self, text: bytes, positions: Sequence[int]) -> pa.Table:
        try:
            return self._parsed(
                self._without_blanks(text), positions, [pa.string()] * len(positions)
            )
        except pa.ArrowInvalid as error:
            width = len(self.dialect.names)
            for line, cells in self.records(text):
                if len(cells) != width:
                    hint = ""
                    if any("\\" in cell for cell in cells):
                        escaping = csv_setting("quoting", "backslash")
                        hint = " If a backslash escapes, pass " + escaping + "."
                    raise CsvError(
                        f"there {'is 1 field' if len(cells) == 1 else f'are {len(cells)} fields'}, "
                        f"where other rows have {width}. Correct it, and quote any text that holds "
                        f"{self.dialect.separator!r}; or, for notes below the table, pass "
                        + csv_setting("skip_footer", (self.options.skip_footer or 0) + 1)
                        + "."
                        + hint,
                        line,
                    ) from None
            raise CsvError(f"the text from here on cannot be parsed: {error}") from None

    def _parsed(
        self, text: bytes, positions: Sequence[int], types: Sequence[pa.DataType]
    ) -> pa.Table:
        wanted = dict(zip(map(str, positions), types, strict=True)) or {"0": pa.string()}
        return pyarrow.csv.read_csv(
            pa.BufferReader(text or b"\n"),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(text) + 2,
                column_names=[str(j) for j in range(len(self.dialect.names))],
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.dialect.separator,
                quote_char=False if self.options.quoting == "none" else '"',
                newlines_in_values=True,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=wanted,
                include_columns=list(wanted),
                null_values=missing_texts(self.options, NUMBER),
                decimal_point=self._decimal_mark(),
            ),
        )

    @staticmethod
    def _may_have_blank_rows(table: pa.Table) -> bool:
        blank = np.ones(len(table), bool)
        for column in table.columns:
            if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
                if not column.null_count:
                    return False
                blank &= column.is_null().to_numpy()
        return bool(blank.any())

    def _blank_pattern(self) -> bytes:
        separator = re.escape(self.dialect.separator.encode())
        return rb'(?:[ \t\r\x1a%b]|"")' % separator

    def _without_blanks(self, text: bytes) -> bytes:
        """Empty the rows of bare separators or spaces, which spreadsheets write for blank rows."""
        return re.sub(rb"\n%b++(?=\n|\Z)" % self._blank_pattern(), b"\n", b"\n" + text)[1:]

    def _without_blank_end(self, text: bytes) -> bytes:
        end = len(text)
        while end:
            start = text.rfind(b"\n", 0, end) + 1
            if not re.fullmatch(self._blank_pattern() + b"*+", text[start:end]):
                break
            end = max(0, start - 1)
        return text[:end]
