"""The first read of a file: its blocks, their rows, and whatever is wrong with it."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import InputError
from ..files import File
from ..levels import Tally
from ..values import Chunk, Labels
from .blocks import BlockReader
from .lines import Lines, unpacked
from .options import Misread, setting

BLOCK_BYTES = 4 * 2**20
_LAST_RECORDS_BYTES = 2**16
_TOTAL = re.compile(
    r"(grand |sub-?)?totals?|totale|sum|summe|gesamt|average|mean|итого|合计|合計", re.I
)
_LEAST_SUMMED_ROWS = 4


@dataclass(eq=False)
class Span:
    """The blocks from the first line start at or after one offset, to that after another."""

    reader: BlockReader
    tally: Tally
    edges: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    lines: int = 0
    fault: Misread | InputError | None = None
    """It is real only if the span before ended where this one began."""
    sums: np.ndarray = field(default_factory=lambda: np.zeros(1))
    last_row: np.ndarray = field(default_factory=lambda: np.zeros(1))
    last_line: int = 0


def count_span(
    label: str, file: File, reader: BlockReader, tally: Tally, start: int, stop: int | None
) -> Span:
    span = Span(replace(reader, spellings=list(reader.spellings), saw_na=set()), tally.fresh())
    with file.place.explained(label), unpacked(file) as (stream, _):
        is_first = start == reader.dialect.first_byte
        unit = len("\n".encode(reader.dialect.charset or "ascii"))
        lines = reader.dialect.lines(stream, start if is_first else start - unit)
        try:
            if not is_first:
                lines.take(1)
            span.edges.append(lines.position)
            while not lines.at_end and (stop is None or lines.position < stop):
                _count_block(span, lines, stop)
        except Misread as fault:
            span.fault = fault.after(span.lines)
        except InputError as fault:
            span.fault = InputError(*fault.args)
    return span


def _count_block(span: Span, lines: Lines, stop: int | None) -> None:
    size = BLOCK_BYTES if stop is None else min(BLOCK_BYTES, stop - lines.position)
    text = span.reader.next_block(lines, size, stop is None)
    if lines.at_end and span.reader.options.skip_footer is None:
        span.last_line = span.lines + last_record_line(span.reader, text)
    chunk = span.reader.chunk(text)
    span.tally.add(chunk)
    _note_sums(span, chunk)
    span.edges.append(lines.position)
    span.rows.append(chunk.rows)
    span.lines += text.count(b"\n")


def _note_sums(span: Span, chunk: Chunk) -> None:
    if chunk.rows:
        numbers = [np.zeros(1) if isinstance(v, Labels) else v for v in chunk.columns]
        with np.errstate(all="ignore"):
            span.sums = span.sums + np.array([np.nansum(values) for values in numbers])
        span.last_row = np.array([values[-1] for values in numbers])


def last_record_line(reader: BlockReader, text: bytes) -> int:
    """The lines before the last record of the file's last block. Refuses a row labelled Total."""
    start = text.rfind(b"\n", 0, max(0, len(text) - _LAST_RECORDS_BYTES)) + 1
    records = list(reader.records(text[start:]))
    if len(records) < 2:
        return 0
    line, label = text.count(b"\n", 0, start) + records[-1][0], next(filter(None, records[-1][1]))
    is_new = not any(label in earlier for _, earlier in records[:-1])
    if is_new and _TOTAL.fullmatch(label.rstrip(": ")):
        raise _totals_refusal(f"is labelled {label!r}", line)
    return line


def require_no_totals(spans: list[Span]) -> None:
    """A row of totals would be one observation with enormous leverage."""
    last = spans[-1]
    if last.reader.options.skip_footer is not None or not any(last.rows):
        return
    with np.errstate(all="ignore"):
        above = sum(span.sums for span in spans) - last.last_row
        telling = np.isfinite(last.last_row) & (last.last_row != 0)
        close = np.isclose(above[telling], last.last_row[telling], rtol=1e-5, atol=0)
    rows = sum(sum(span.rows) for span in spans)
    if rows > _LEAST_SUMMED_ROWS and telling.sum() > 1 and close.all():
        before = sum(span.lines for span in spans[:-1])
        raise _totals_refusal("holds the sums of those above", before + last.last_line)


def _totals_refusal(evidence: str, line: int) -> Misread:
    return Misread(
        f"the last row {evidence}, so it looks like totals and not an observation. Leave it out "
        f"with {setting('skip_footer', 1)}, or keep it with 0.",
        line,
    )
