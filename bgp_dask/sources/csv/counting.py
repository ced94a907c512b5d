"""The first read of a CSV file, which finds its blocks, counts their rows and checks them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...errors import InputError
from ...io.compression import unpacked
from ...io.files import File
from ..base import Reader, ReadLog
from ..chunks import Chunk, Labels
from ..columns import NUMBER
from .blocks import FOOTER_KEY, BlockParser
from .footers import TOTAL_LABEL
from .lines import Lines, count_lines
from .options import CsvError, csv_setting
from .quotes import require_no_swallowed_rows
from .totals import MAX_SUMMED_COLUMNS, TotalsDetector
from .untyped import ANY_TYPE, Types, types_holding

BLOCK_BYTES = 4 * 2**20
"""The text parsed at once. More repays the work done for each block, and needs more memory."""
_MAX_FOOTER_ROWS = 4
"""How many last rows are searched for a label such as "Total". More draws more false warnings."""


@dataclass(eq=False)
class SegmentSummary:
    """What the first read found in one segment of a file.

    A segment runs from the first line start at or after one byte offset to that after another.
    `edges` are the offsets of its blocks, and `rows` and `lines` count those in each block.
    """

    parser: BlockParser
    totals: TotalsDetector
    edges: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    types: dict[int, Types] = field(default_factory=dict)
    """The types that can hold each carried column, by its slot."""


@dataclass(frozen=True, eq=False)
class SegmentReader(Reader):
    """A reader of one segment of a file, which leaves a `SegmentSummary` in the log.

    The segment may begin inside a quoted field, so an error that it logs is real only if the
    segment before ended where this one began.
    """

    label: str
    file: File
    parser: BlockParser
    start: int
    stop: int | None

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        parser, dialect = self.parser, self.parser.dialect
        is_first = self.start == dialect.first_byte
        summed = summed_columns(parser)
        own = replace(parser, formats=list(parser.formats), saw_na=set(), warnings={})
        segment = log.details = SegmentSummary(own, TotalsDetector.empty(len(summed), is_first))
        with self.file.place.explained(self.label), unpacked(self.file) as (stream, _):
            unit = len("\n".encode(dialect.charset or "ascii"))
            lines = dialect.lines(stream, self.start if is_first else self.start - unit)
            try:
                if not is_first:
                    lines.take(1)
                segment.edges.append(lines.position)
                while not lines.at_end and (self.stop is None or lines.position < self.stop):
                    before = dialect.first_line + sum(segment.lines) if is_first else None
                    chunk, text = _next_block(segment, lines, self.stop, summed)
                    if before is not None:  # a later segment does not know its first line
                        chunk = replace(chunk, place=partial(self._place, text, before))
                    yield chunk
            except CsvError as fault:
                log.fault = fault.shifted(sum(segment.lines))
            except InputError as fault:
                log.fault = InputError(*fault.args)

    def _place(self, text: bytes, before: int, row: int) -> str:
        return f"line {before + self.parser.line_of(text, row) + 1} of {self.file.place}"


def summed_columns(parser: BlockParser) -> list[int]:
    """Return the numeric columns to check for totals: the last ones, as the target is there."""
    return [j for j, s in enumerate(parser.formats) if s.kind in (NUMBER, "")][-MAX_SUMMED_COLUMNS:]


def _next_block(
    segment: SegmentSummary, lines: Lines, stop: int | None, summed: list[int]
) -> tuple[Chunk, bytes]:
    parser, dialect = segment.parser, segment.parser.dialect
    size = BLOCK_BYTES if stop is None else min(BLOCK_BYTES, stop - lines.position)
    text = parser.next_block(lines, size, stop is None)
    if lines.at_end:
        require_no_total_label(parser, text)
    chunk, count = parser.chunk(text), count_lines(text)
    if chunk.rows < count + lines.at_end and parser.options.quoting is None and b'"' in text:
        require_no_swallowed_rows(text, dialect.separator, len(dialect.names))
    columns = [chunk.columns[j] for j in summed]
    numbers = [np.zeros(chunk.rows) if isinstance(each, Labels) else each for each in columns]
    segment.totals.add(numbers, lines.at_end)
    for slot, texts in chunk.carried.items():
        segment.types[slot] = types_holding(texts, segment.types.get(slot, ANY_TYPE))
    segment.edges.append(lines.position)
    segment.rows.append(chunk.rows)
    segment.lines.append(count)
    return chunk, text


def require_no_total_label(parser: BlockParser, text: bytes) -> None:
    """Refuse a file's last block if its last row has a label such as "Total".

    Such a label a few rows higher only draws a warning.
    """
    if parser.options.skip_footer == 0 or len(records := parser.last_records(text)) < 2:
        return
    for i in range(1, len(records))[-_MAX_FOOTER_ROWS:]:
        line, label = records[i][0], next(filter(None, records[i][1]))
        is_total = TOTAL_LABEL.fullmatch(label.partition("(")[0])
        if not is_total or any(label in earlier for _, earlier in records[:i]):
            continue
        if i == len(records) - 1 and parser.options.skip_footer is None and "(" not in label:
            raise totals_refusal(f"is labelled {label!r}", line)
        footer = len(records) - i + (parser.options.skip_footer or 0)
        parser.warnings.setdefault(
            FOOTER_KEY,
            f"A row near the end is labelled {label!r}, so it looks like totals, but it was read "
            "as an observation. Leave it out with "
            + csv_setting("skip_footer", footer)
            + ", or confirm it with 0.",
        )


def totals_refusal(evidence: str, line: int) -> CsvError:
    """Return the error for a last row that looks like totals."""
    return CsvError(
        f"the last row {evidence}, so it looks like totals and not an observation. Leave it out "
        "with " + csv_setting("skip_footer", 1) + ", or keep it with 0.",
        line,
    )
