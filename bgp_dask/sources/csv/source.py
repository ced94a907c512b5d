"""The source for a CSV file. A first read finds its blocks, and then any task can read any."""

import bisect
import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import IO, NamedTuple, cast

from ...errors import InputError, warn
from ...io.compression import unpacked
from ...io.files import File
from ...options import JsonObject
from ..base import Notes, Reader, ReadLog, Source, Spans, overlaps
from ..chunks import Chunk
from ..columns import CARRIED, CATEGORY, Column
from ..indexes import Index
from ..names import WITH_FEATURES
from . import counting
from .blocks import BlockParser
from .counting import (
    SegmentReader,
    SegmentSummary,
    require_no_total_label,
    summed_columns,
    totals_refusal,
)
from .dialect import SAMPLE_BYTES, sniff
from .options import CsvError, CsvSettings, csv_setting
from .row_names import row_names
from .totals import TotalsDetector
from .untyped import ANY_TYPE, Types, in_common
from .values import TextFormat

SEGMENT_BYTES = 16 * 2**20
"""The share of one task in the first read. Less gives more parallelism, and more overhead."""
_MAX_SEGMENTS = 1024
"""The most tasks in the first read of one file. More gives more parallelism, and more overhead."""
_BLOCK_COPIES = 12
"""The memory that a reader needs, as a multiple of the size of a block's text."""
MAX_COLUMNS = 20_000
_MAX_FOOTER_ROWS_FOR_SUMS = 3
"""A row of totals within this many rows of the end is taken to begin a footer."""
_NA_WAS_MISSING, _GUESSED = "NA was missing", "charset was guessed"


class _Block(NamedTuple):
    """The place in a file of one block of whole records."""

    first_byte: int
    size: int
    is_last: bool
    rows: int
    first_line: int


@dataclass(frozen=True, eq=False)
class _CsvReader(Reader):
    """A reader of some rows of a file whose blocks are known."""

    label: str
    file: File
    parser: BlockParser
    blocks: list[tuple[_Block, int, int]]
    """Each block, with the start and stop of the rows wanted from it."""

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        with self.file.place.explained(self.label), unpacked(self.file) as (stream, _):
            for block, start, stop in self.blocks:
                chunk = self.parser.chunk(_text(stream, self.parser, block))
                if chunk.rows != block.rows:
                    raise OSError("it has changed since its rows were counted")
                place = partial(_place, self.file, self.parser, block)
                yield replace(chunk, place=place).cut(start, stop)


def _text(stream: IO[bytes], parser: BlockParser, block: _Block) -> bytes:
    stream.seek(block.first_byte)
    return parser.text(stream.read(block.size), block.is_last)


def _line(file: File, parser: BlockParser, block: _Block, row: int) -> int:
    """Return the number of lines before a block's row. This reads the block again."""
    with unpacked(file) as (stream, _):
        return block.first_line + parser.line_of(_text(stream, parser, block), row)


def _place(file: File, parser: BlockParser, block: _Block, row: int) -> str:
    with contextlib.suppress(OSError):  # as when the rows were sent to a worker
        return f"line {_line(file, parser, block, row) + 1} of {file.place}"
    return f"in {file.place}"


class CsvSource(Source):
    """One CSV file, which may be compressed."""

    def __init__(self, label: str, file: File, options: JsonObject | None) -> None:
        self._file, self.stamp = file, file.stamp
        self.label, self.name = label, str(file.place)
        given = CsvSettings.of(options)
        with self._opened(0) as (stream, is_compressed):
            self._dialect, self._options = sniff(stream, given)
        super().__init__(label, self.name, list(filter(None, self._dialect.names)))
        self.is_vector = len(self.names) == 1
        self.has_index = not self._dialect.names[0]
        self.in_driver_memory = self.name.startswith("memory://")
        self.reader_bytes = _BLOCK_COPIES * counting.BLOCK_BYTES
        self._in_one_segment = is_compressed or self._dialect.has_multiline_fields
        self._charset = self._dialect.charset
        self._warned: set[str] = set()
        self._totals: TotalsDetector | None = None
        if self._dialect.may_have_numeric_header:
            problem = (
                "this was read as data, but looks like a header of numbers. Say which with "
                + csv_setting("header", True)
                + " or "
                + csv_setting("header", False)
                + "."
            )
            warn(CsvError(problem, self._dialect.first_line).message_for(self.described))

    def kind(self, name: str) -> str:
        return self._formats[name].kind

    def stored_type(self, name: str) -> Types:
        slot = next(column.slot for column in self._counting_parser.columns if column.name == name)
        found = (types.get(cast(int, slot), ANY_TYPE) for types in self._types)
        return reduce(in_common, found)

    def index(self) -> Index:
        with self._file.place.explained(self.label):
            return row_names(self._file, self._dialect, self.rows or 0)

    def choose(self, columns: Sequence[Column]) -> None:
        if len(columns) > MAX_COLUMNS:
            raise InputError(
                f"{len(columns):,} columns of {self.described} would be read, and the most is "
                f"{MAX_COLUMNS:,}. Choose some "
                + WITH_FEATURES
                + ". If its rows are the variables, transpose it."
            )
        self._formats = {
            c.name: TextFormat(c.kind if c.kind in (CATEGORY, CARRIED) else "") for c in columns
        }
        parser = self._parser(columns)
        with self._opened(self._dialect.first_line) as (stream, _):
            lines = self._dialect.lines(stream, self._dialect.first_byte)
            text = parser.next_block(lines, SAMPLE_BYTES, with_tail=True)
            if lines.at_end:
                require_no_total_label(parser, text)
            parser.infer_formats(text)
        self._formats = dict(zip(self._formats, parser.formats, strict=True))
        self._charset = parser.charset
        self._give_warnings([parser])
        if self._is_guessed(self._charset):
            _warn_of_guess(self.described, self._charset, self._formats)

    def partitions(self, columns: Sequence[Column]) -> list[Reader]:
        first, size = self._dialect.first_byte, self._file.size
        most = 1 if self._in_one_segment else _MAX_SEGMENTS
        count = max(1, min(most, (size - first) // SEGMENT_BYTES))
        # Multiples of four bytes fall between the characters of UTF-16 and UTF-32.
        starts = [first + (size - first) * i // count // 4 * 4 for i in range(count)]
        parser = self._counting_parser = self._parser(columns)
        return [
            SegmentReader(self.label, self._file, parser, start, stop)
            for start, stop in zip(starts, [*starts[1:], None], strict=True)
        ]

    def counted(self, logs: Sequence[ReadLog]) -> None:
        results = [cast(SegmentSummary, log.details) for log in logs]
        with self._located(self._dialect.first_line):
            if not self._are_consecutive(logs):
                self._in_one_segment = True  # a quoted line break lay across a cut
                return
        if not self._agree_on([segment.parser for segment in results]):
            return
        self._bytes = [results[0].edges[0], *(e for segment in results for e in segment.edges[1:])]
        lines = (n for segment in results for n in segment.lines)
        self._lines = [*itertools.accumulate(lines, initial=self._dialect.first_line)]
        self.edges = [0, *itertools.accumulate(n for segment in results for n in segment.rows)]
        self._check_totals(TotalsDetector.joined([segment.totals for segment in results]))
        self._give_warnings(segment.parser for segment in results)
        self.rows = self.edges[-1]
        self._types = [segment.types for segment in results]
        self.notes |= {
            (_NA_WAS_MISSING, s.parser.columns[j].name) for s in results for j in s.parser.saw_na
        }
        if self._is_guessed(self._charset):
            self.notes.add((_GUESSED, self._charset))

    def check_parts(self, parts: Sequence[Source]) -> None:
        """Warn of a row in one file that holds the totals of all the files."""
        files = [part for part in parts if isinstance(part, CsvSource) and part._totals]
        summed = {tuple(summed_columns(file._counting_parser)) for file in files}
        if len(files) == len(parts) > 1 and len(summed) == 1:
            totals = TotalsDetector.joined([cast(TotalsDetector, file._totals) for file in files])
            if (row := totals.summing_row()) is not None:
                edges = [0, *itertools.accumulate(file.edges[-1] for file in files)]
                for i, own, _ in overlaps(edges, [range(row, row + 1)]):
                    files[i]._warn_of_totals(own)
        for file in files:
            file._totals = None

    def check_levels(self, column: Column, notes: Notes) -> None:
        codes = [level for level in column.levels if re.fullmatch("[A-Z]{2}", level)]
        if (_NA_WAS_MISSING, column.name) in notes and 2 * len(codes) > len(column.levels):
            raise InputError(
                f"In the column {column.name!r} of {self.label}, NA may be a missing value, or a "
                f"code like {codes[0]!r}. Say which, with "
                + csv_setting("keep_default_na", True)
                + " for missing, or "
                + csv_setting("keep_default_na", False)
                + " for a code."
            )
        if guessed := [charset for note, charset in notes if note == _GUESSED]:
            _warn_of_guess(self.label, min(guessed), column.levels)

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        blocks = [(self._block(i), first, last) for i, first, last in overlaps(self.edges, spans)]
        return _CsvReader(self.label, self._file, self._parser(columns), blocks)

    def _block(self, i: int) -> _Block:
        size, rows = self._bytes[i + 1] - self._bytes[i], self.edges[i + 1] - self.edges[i]
        return _Block(self._bytes[i], size, i == len(self.edges) - 2, rows, self._lines[i])

    def _parser(self, columns: Sequence[Column]) -> BlockParser:
        formats = [self._formats[column.name] for column in columns]
        formats = [
            TextFormat(CATEGORY) if column.kind == CATEGORY and own.kind != CATEGORY else own
            for column, own in zip(columns, formats, strict=True)
        ]
        return BlockParser(self._dialect, self._options, columns, formats, self._charset)

    def _check_totals(self, totals: TotalsDetector) -> None:
        if self._options.skip_footer == 0:
            return
        if self._options.skip_footer is None and totals.ends_in_sums():
            refusal = totals_refusal(
                "holds the sums of those above", self._line(self.edges[-1] - 1)
            )
            raise InputError(refusal.message_for(self.described))
        if (row := totals.summing_row()) is None:
            self._totals = totals
        else:
            self._warn_of_totals(row)

    def _warn_of_totals(self, row: int) -> None:
        footer = self.edges[-1] - row + (self._options.skip_footer or 0)
        remedy = "Delete such rows"
        if self.edges[-1] - row <= _MAX_FOOTER_ROWS_FOR_SUMS:
            remedy = "Leave it out with " + csv_setting("skip_footer", footer)
        problem = (
            "this row holds the sums of other rows, so it looks like totals, but it was read as an "
            "observation. " + remedy + ", or confirm it with " + csv_setting("skip_footer", 0) + "."
        )
        warn(CsvError(problem, self._line(row)).message_for(self.described))

    def _line(self, row: int) -> int:
        i = bisect.bisect_right(self.edges, row) - 1
        with self._file.place.explained(self.label):
            return _line(self._file, self._counting_parser, self._block(i), row - self.edges[i])

    def _give_warnings(self, parsers: Iterable[BlockParser]) -> None:
        for name, warning in (each for parser in parsers for each in parser.warnings.items()):
            if name not in self._warned:
                self._warned.add(name)
                warn(f"{self.described}: " + warning)

    def _are_consecutive(self, logs: Sequence[ReadLog]) -> bool:
        """Return whether each segment began where the last ended. Raise the first real error."""
        position, lines = self._dialect.first_byte, 0
        for log in logs:
            segment = cast(SegmentSummary, log.details)
            if segment.edges and segment.edges[0] != position:
                return False
            if log.fault:
                raise log.fault.shifted(lines) if isinstance(log.fault, CsvError) else log.fault
            position, lines = segment.edges[-1], lines + sum(segment.lines)
        return True

    def _agree_on(self, parsers: list[BlockParser]) -> bool:
        """Adopt each column's format from the first segment that shows it. Return if all agree.

        If they do not, the file must be read again, which finds the line that does not fit.
        """
        are_agreed = True
        for j, column in enumerate(parsers[0].columns):
            shown = [parser.formats[j] for parser in parsers if parser.formats[j].kind]
            alike = [each for each in shown if each.kind == shown[0].kind]
            forms = [each.form for each in alike if each.form]
            if shown:
                self._formats[column.name] = TextFormat(shown[0].kind, next(iter(forms), ""))
                is_mixed = shown[0].kind == CATEGORY and 0 < len(forms) < len(alike)
                are_agreed &= alike == shown and len(set(forms)) < 2 and not is_mixed
        charsets = sorted({parser.charset for parser in parsers} - {""})
        if len(charsets) > 1:
            raise InputError(
                f"{self.described} reads as {charsets[0]} in one place and {charsets[1]} in "
                "another. Save it as UTF-8, or name it with "
                + csv_setting("encoding", charsets[0])
                + "."
            )
        self._charset = next(iter(charsets), "")
        return are_agreed

    def _is_guessed(self, charset: str) -> bool:
        return bool(charset) and not charset.startswith("utf") and not self._options.encoding

    @contextlib.contextmanager
    def _opened(self, lines_before: int) -> Iterator[tuple[IO[bytes], bool]]:
        with (
            self._file.place.explained(self.label, opening=True),
            self._located(lines_before),
            unpacked(self._file) as opened,
        ):
            yield opened

    @contextlib.contextmanager
    def _located(self, lines_before: int) -> Iterator[None]:
        try:
            yield
        except CsvError as fault:
            raise InputError(fault.shifted(lines_before).message_for(self.described)) from None


def _warn_of_guess(described: str, charset: str, texts: Iterable[str]) -> None:
    """Warn of a guessed charset. A wrong one garbles names, though it keeps them distinct."""
    if text := next((each for each in texts if not each.isascii()), ""):
        warn(
            f"{described} is not UTF-8, and was read as {charset}, which gives {text!r}. If that "
            "is garbled, or to confirm it, pass " + csv_setting("encoding", charset) + "."
        )
