"""From a block of whole records to columns of values."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..encoding import BOOLEAN, CATEGORY, NUMBER, Column
from ..values import Chunk
from .dialect import Dialect
from .lines import MOST_RECORD_BYTES, Lines, open_quote
from .options import CsvOptions, Misread, setting
from .spelling import BadValue, Spelling, converted, decimal_marks, missing_texts, present, settled

_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


@dataclass(eq=False)
class BlockReader:
    """Learns the charset and the spellings from the first values that show them."""

    dialect: Dialect
    options: CsvOptions
    columns: Sequence[Column]
    spellings: list[Spelling]
    charset: str
    saw_na: set[int] = field(default_factory=set)
    """The categories in which the text NA was taken as missing."""

    def text(self, raw: bytes, is_last: bool) -> bytes:
        text, self.charset = self.dialect.text(raw, self.charset)
        for _ in range((self.options.skip_footer or 0) * is_last):
            text = self._without_blank_end(text)
            text = text[: text.rfind(b"\n") + 1]
        return text

    def next_block(self, lines: Lines, least: int, with_tail: bool) -> bytes:
        """Text that does not end inside a quoted field."""
        text = self.text(lines.take(least, with_tail), lines.at_end)
        more, opened = 1, open_quote(text, self.dialect.separator)
        while opened is not None:
            if lines.at_end or len(text) - opened > MOST_RECORD_BYTES:
                raise Misread(
                    "a quote opens a field here, and is not closed before the next separator or "
                    "within 16 MiB. Close it, and double any quote inside the field.",
                    text.count(b"\n", 0, opened),
                )
            text += self.text(lines.take(more), lines.at_end)
            more, opened = more + more // 4 + 1, open_quote(text, self.dialect.separator, opened)
        return text

    def learn(self, text: bytes) -> None:
        """From a sample. One column's decimal mark also settles the doubts of others."""
        table = self._as_texts(text, range(len(self.dialect.names)))
        usual: set[str] = set()
        if self.dialect.separator != "," or b'"' in text:
            everything = pa.concat_arrays([c.combine_chunks() for c in table.columns])
            usual = decimal_marks(present(everything, self.options))
        for j, position in enumerate(self._positions()):
            texts = table.column(position).combine_chunks()
            self._convert(text, j, texts, usual.copy().pop() if len(usual) == 1 else "")

    def chunk(self, text: bytes) -> Chunk:
        positions = self._positions()
        try:
            table = self._parsed(text, positions, self._quick_types())
            if self._may_have_blank_rows(table) and (cleaned := self._without_blanks(text)) != text:
                table = self._parsed(cleaned, positions, self._quick_types())
        except pa.ArrowInvalid:
            table = self._as_texts(text, positions)
        arrays = [array.combine_chunks() for array in table.columns[: len(positions)]]
        return Chunk(len(table), [self._convert(text, j, array) for j, array in enumerate(arrays)])

    def records(self, text: bytes) -> Iterator[tuple[int, list[str]]]:
        """Slowly, for messages: the lines before each record that is not blank, and its fields."""
        stream = io.StringIO(text.decode(errors="replace"), newline="")
        reader, before = csv.reader(stream, delimiter=self.dialect.separator), 0
        try:
            for fields in reader:
                if "".join(fields).strip():
                    yield before, [cell.strip() for cell in fields]
                before = reader.line_num
        except csv.Error:
            return

    def _positions(self) -> list[int]:
        order = {name: j for j, name in enumerate(self.dialect.names)}
        return [order[column.name] for column in self.columns]

    def _convert(self, text: bytes, j: int, array: Any, usual_mark: str = "") -> Any:
        column, spelling = self.columns[j], self.spellings[j]
        is_text = not (pa.types.is_floating(array.type) or pa.types.is_integer(array.type))
        try:
            if is_text and spelling.kind not in (BOOLEAN, CATEGORY) and not spelling.form:
                texts, separator = present(array, self.options), self.dialect.separator
                spelling = settled(
                    spelling, texts, column.name, self.options, separator, usual_mark
                )
                self.spellings[j] = spelling
            if spelling.kind == CATEGORY and self.options.doubts_na:
                distinct = array.dictionary if array.type == _CODED_TEXT else array.unique()
                if "NA" in map(str.strip, distinct.to_pylist()):
                    self.saw_na.add(j)
            return converted(array, column, spelling, self.options)
        except BadValue as bad:
            value, problem = bad.args
            position = self._positions()[j]
            found = (n for n, cells in self.records(text) if cells[position:][:1] == [value])
            raise Misread(problem, next(found, 0)) from None

    def _quick_types(self) -> list[Any]:
        """Arrow takes one decimal mark, and no thousands marks. Whatever it refuses is read again
        as text."""
        marks = {".": pa.string(), ",": pa.string(), "": pa.int64()} | {self._mark(): pa.float64()}
        return [marks[s.form] if s.kind == NUMBER else _CODED_TEXT for s in self.spellings]

    def _mark(self) -> str:
        return "," if Spelling(NUMBER, ",") in self.spellings else "."

    def _as_texts(self, text: bytes, positions: Sequence[int]) -> Any:
        try:
            return self._parsed(
                self._without_blanks(text), positions, [pa.string()] * len(positions)
            )
        except pa.ArrowInvalid as error:
            width = len(self.dialect.names)
            for line, cells in self.records(text):
                if len(cells) != width:
                    raise Misread(
                        f"there {'is 1 field' if len(cells) == 1 else f'are {len(cells)} fields'}, "
                        f"where other rows have {width}. Correct it, and quote any text that holds "
                        f"{self.dialect.separator!r}; or, for notes below the table, pass "
                        f"{setting('skip_footer', 1)}.",
                        line,
                    ) from None
            raise Misread(f"the text from here on cannot be parsed: {error}") from None

    def _parsed(self, text: bytes, positions: Sequence[int], types: Sequence[Any]) -> Any:
        wanted = dict(zip(map(str, positions), types, strict=True)) or {"0": pa.string()}
        return pyarrow.csv.read_csv(
            pa.BufferReader(text or b"\n"),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(text) + 2,
                column_names=[str(j) for j in range(len(self.dialect.names))],
            ),
            pyarrow.csv.ParseOptions(delimiter=self.dialect.separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=wanted,
                include_columns=list(wanted),
                null_values=missing_texts(self.options, NUMBER),
                decimal_point=self._mark(),
            ),
        )

    @staticmethod
    def _may_have_blank_rows(table: Any) -> bool:
        blank = np.ones(len(table), bool)
        for column in table.columns:
            if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
                if not column.null_count:
                    return False
                blank &= column.is_null().to_numpy()
        return bool(blank.any())

    def _blank(self) -> bytes:
        separator = re.escape(self.dialect.separator.encode())
        return rb'(?:[ \t\r\x1a%b]|"")' % separator

    def _without_blanks(self, text: bytes) -> bytes:
        """Rows of bare separators or spaces, as spreadsheets write empty ones."""
        return re.sub(rb"\n%b++(?=\n|\Z)" % self._blank(), b"\n", b"\n" + text)[1:]

    def _without_blank_end(self, text: bytes) -> bytes:
        end = len(text)
        while end and re.fullmatch(
            self._blank() + b"*+", text[(start := text.rfind(b"\n", 0, end) + 1) : end]
        ):
            end = max(0, start - 1)
        return text[:end]
