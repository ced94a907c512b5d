"""A CSV file as a table. One read finds its blocks, and then any task can read any of them."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, warn
from ..encoding import CATEGORY, Column
from ..files import File
from ..levels import Tally
from ..matrix import overlaps
from ..table import Run, Table
from ..values import Chunk
from . import counting
from .blocks import BlockReader
from .counting import Span, count_span, require_no_totals
from .dialect import SAMPLE_BYTES, sniff
from .lines import unpacked
from .options import CsvOptions, Misread, setting
from .spelling import Spelling, agreed

SPAN_BYTES = 16 * 2**20
_MOST_SPANS = 1024
_BLOCK_COPIES = 12
_NA_WAS_MISSING, _GUESSED = "NA was missing", "charset was guessed"


@dataclass(frozen=True, eq=False)
class _CsvRun(Run):
    label: str
    file: File
    reader: BlockReader
    blocks: list[tuple[int, int, bool, int, int, int]]
    """Each one's bytes, whether it is the last, its rows, and those wanted."""

    def chunks(self, absent: set[str]) -> Iterator[Chunk]:
        with self.file.place.explained(self.label), unpacked(self.file) as (stream, _):
            for first, last, is_last, rows, start, stop in self.blocks:
                stream.seek(first)
                chunk = self.reader.chunk(self.reader.text(stream.read(last - first), is_last))
                if chunk.rows != rows:
                    raise OSError("it has changed since its rows were counted")
                yield chunk.cut(start, stop)


class CsvTable(Table):
    def __init__(self, label: str, file: File, options: Any) -> None:
        self._file, self._options, self.stamp = file, CsvOptions.of(options), file.stamp
        self.label, self.name = label, str(file.place)
        with self._opened(0) as (stream, is_compressed):
            self._dialect = sniff(stream, self._options)
        super().__init__(label, self.name, list(filter(None, self._dialect.names)))
        self.is_vector = len(self.names) == 1
        self.in_driver_memory = self.name.startswith("memory://")
        self.reader_bytes = _BLOCK_COPIES * counting.BLOCK_BYTES
        self._in_one_span = is_compressed or self._dialect.has_multiline_fields
        self._charset = self._dialect.charset

    def kind(self, name: str) -> str:
        return self._spellings[name].kind

    def choose(self, columns: Sequence[Column]) -> None:
        self._spellings = {c.name: Spelling(CATEGORY * (c.kind == CATEGORY)) for c in columns}
        reader = self._reader(columns)
        with self._opened(self._dialect.first_line) as (stream, _):
            lines = self._dialect.lines(stream, self._dialect.first_byte)
            text = reader.next_block(lines, SAMPLE_BYTES, with_tail=True)
            if lines.at_end and self._options.skip_footer is None:
                counting.last_record_line(reader, text)
            reader.learn(text)
        self._spellings = dict(zip(self._spellings, reader.spellings, strict=True))
        self._charset = reader.charset
        if self._is_guessed(self._charset):
            _warn_of_guess(self.described, self._charset, self._spellings)

    def counting_calls(self, columns: Sequence[Column], tally: Tally) -> list[tuple[Any, ...]]:
        first, size = self._dialect.first_byte, self._file.size
        count = 1 if self._in_one_span else max(1, min(_MOST_SPANS, (size - first) // SPAN_BYTES))
        # Multiples of four bytes fall between the characters of UTF-16 and UTF-32.
        starts = [first + (size - first) * i // count // 4 * 4 for i in range(count)]
        reader = self._reader(columns)
        return [
            (count_span, self.label, self._file, reader, tally, start, stop)
            for start, stop in zip(starts, [*starts[1:], None], strict=True)
        ]

    def counted(self, results: list[Span]) -> list[Tally]:
        with self._located(self._dialect.first_line):
            if not self._are_consecutive(results):
                self._in_one_span = True  # a quoted line break lay across a cut
                return []
            require_no_totals(results)
            self._agree_on([span.reader for span in results])
        self._bytes = [results[0].edges[0], *(e for span in results for e in span.edges[1:])]
        self._edges = [0, *itertools.accumulate(n for span in results for n in span.rows)]
        self.rows = self._edges[-1]
        notes = results[0].tally.notes
        notes |= {
            (_NA_WAS_MISSING, s.reader.columns[j].name) for s in results for j in s.reader.saw_na
        }
        if self._is_guessed(self._charset):
            notes.add((_GUESSED, self._charset))
        return [span.tally for span in results]

    def check_levels(self, column: Column, tally: Tally) -> None:
        codes = [level for level in column.levels if re.fullmatch("[A-Z]{2}", level)]
        if (_NA_WAS_MISSING, column.name) in tally.notes and 2 * len(codes) > len(column.levels):
            raise InputError(
                f"In the column {column.name!r} of {self.label}, NA may be a missing value, or a "
                f"code like {codes[0]!r}. Say which, with "
                f"{setting('keep_default_na', True)} for missing, or false for a code."
            )
        for charset in sorted(charset for note, charset in tally.notes if note == _GUESSED)[:1]:
            _warn_of_guess(self.label, charset, column.levels)

    def run(self, columns: Sequence[Column], start: int, stop: int) -> Run:
        edges, places = self._edges, self._bytes
        blocks = [
            (places[i], places[i + 1], i == len(edges) - 2, edges[i + 1] - edges[i], first, last)
            for i, first, last in overlaps(edges, start, stop)
        ]
        return _CsvRun(self.label, self._file, self._reader(columns), blocks)

    def _reader(self, columns: Sequence[Column]) -> BlockReader:
        spellings = [
            Spelling(CATEGORY) if column.kind == CATEGORY else self._spellings[column.name]
            for column in columns
        ]
        return BlockReader(self._dialect, self._options, columns, spellings, self._charset)

    def _are_consecutive(self, spans: list[Span]) -> bool:
        """Raises the first fault among those that are."""
        position, lines = self._dialect.first_byte, 0
        for span in spans:
            if span.edges and span.edges[0] != position:
                return False
            if span.fault:
                raise span.fault.after(lines) if isinstance(span.fault, Misread) else span.fault
            position, lines = span.edges[-1], lines + span.lines
        return True

    def _agree_on(self, readers: list[BlockReader]) -> None:
        for j, column in enumerate(readers[0].columns):
            self._spellings[column.name] = agreed(column.name, [r.spellings[j] for r in readers])
        charsets = sorted({reader.charset for reader in readers} - {""})
        if len(charsets) > 1:
            raise InputError(
                f"{self.described} reads as {charsets[0]} in one place and {charsets[1]} in "
                f"another. Save it as UTF-8, or name it with {setting('encoding', charsets[0])}."
            )
        self._charset = next(iter(charsets), "")

    def _is_guessed(self, charset: str) -> bool:
        return bool(charset) and not charset.startswith("utf") and not self._options.encoding

    @contextlib.contextmanager
    def _opened(self, lines_before: int) -> Iterator[Any]:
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
        except Misread as fault:
            raise fault.after(lines_before).refusal(self.described) from None


def _warn_of_guess(described: str, charset: str, texts: Any) -> None:
    """A wrong guess garbles names, though it keeps different ones apart."""
    for text in itertools.islice((text for text in texts if not text.isascii()), 1):
        warn(
            f"{described} is not UTF-8, and was read as {charset}, which gives {text!r}. If that "
            f"is garbled, or to confirm it, pass {setting('encoding', charset)}."
        )
