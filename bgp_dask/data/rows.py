"""Inside a task: the windows of A, b and the weights, read in step as batches of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Codes, Floats, Mask
from ..errors import InputError
from ..sources.base import ReadLog, Spans
from ..sources.chunks import PIECE_BYTES, Labels
from .frames import Window
from .selections import EncodedSelection, Pieces, Selection

_DIRECT_BATCH_ROWS = 2**15
ENDLESS = range(2**62)
"""The span of a partition that does not know its rows."""


T = TypeVar("T")


class _Once(Generic[T]):
    """As `cached_property`, which before Python 3.12 makes all threads wait for one lock."""

    def __init__(self, make: Callable[["Rows"], T]) -> None:
        self._make = make

    def __get__(self, rows: "Rows", _: type) -> T:
        value = rows.__dict__[self._make.__name__] = self._make(rows)
        return value


@dataclass(frozen=True, eq=False)
class RowEncoder:
    """How rows of the inputs become rows √w·[features − shift, targets − shift, 1]."""

    parts: tuple[Selection, ...]
    """The features, then the targets if there are any."""
    intercept: bool
    shift: Floats
    refuse_absent: bool
    weights: Selection | None = None
    drop_missing: bool = False

    @property
    def width(self) -> int:
        return len(self.shift) + self.intercept

    @property
    def selections(self) -> list[Selection]:
        """The parts, and then any weights."""
        return [*self.parts, *filter(None, [self.weights])]

    @property
    def by_columns(self) -> bool:
        return all(part.by_columns for part in self.parts)


@dataclass(eq=False)
class Rows:
    """Consecutive rows, valid until the next are read. A pass pays only for the forms it uses."""

    encoder: RowEncoder
    first_row: int
    """In the source, for messages."""
    pieces: Pieces
    weights: Floats | None = None
    """None if all are 1. A row with 0 is left out, whatever it holds."""

    def __len__(self) -> int:
        return len(self.pieces[0])

    @_Once
    def x(self) -> Floats:
        """The features that are numbers, as stored. A float64 array's rows are not copied."""
        return self.encoder.parts[0].numbers(self.pieces)

    @_Once
    def y(self) -> Floats:
        return self.encoder.parts[1].numbers(self.pieces)

    @property
    def codes(self) -> dict[str, Codes]:
        """For each category, every row's position among its levels."""
        return self.encoder.parts[0].codes(self.pieces)

    @property
    def labels(self) -> dict[str, Labels]:
        """The categories as they were read, for a pass that finds their levels itself."""
        return self.encoder.parts[0].labels(self.pieces)

    @_Once
    def scale(self) -> Floats:
        """What least squares multiplies each row by."""
        return np.ones(len(self)) if self.weights is None else np.sqrt(self.weights)

    @_Once
    def values(self) -> tuple[Floats, ...]:
        """The features with their dummies, and then any targets."""
        features, *targets = self.encoder.parts
        dense = features.take(self.pieces) if self.codes else self.x
        return (dense, self.y) if targets else (dense,)

    def columns(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Each group of columns: its place in the design, its values and its shift."""
        left = 0
        for values in self.values:
            place = slice(left, left + values.shape[1])
            yield place, values, self.encoder.shift[place]
            left = place.stop
        if self.encoder.intercept:
            yield slice(left, left + 1), np.ones((len(self), 1)), np.zeros(1)

    def require_finite(self, sums: Floats) -> None:
        """Refuse the batch if `sums`, to which all its kept values were added, are not finite."""
        if np.isfinite(sums).all():
            return
        for part in self.encoder.parts:
            values = part.numbers(self.pieces)  # the levels may not be known yet
            for row, j in np.argwhere(~np.isfinite(values) & (self.scale != 0)[:, None]):
                column = part.places[j] if isinstance(part, EncodedSelection) else j
                line = part.line_of(self.pieces, row)
                raise part.refusal(values[row, j], self.first_row + row, column, line)
        raise too_large()


def too_large() -> InputError:
    return InputError("The values are so large that their sums overflow. Rescale the columns.")


class RowStream:
    """Some rows of a design, readable once. It counts them from `position` to `stop`."""

    def __init__(self, encoder: RowEncoder, spans: Spans, position: int, *windows: Window) -> None:
        self.encoder, self.position, self.stop = encoder, position, position + sum(map(len, spans))
        self.kept = self.dropped = 0
        self.sums = np.zeros(encoder.width)
        """A pass adds each column's kept values here. They show a NaN, or data that has changed."""
        self.logs = [ReadLog() for _ in windows]
        self._sources = [w.pieces(log) for w, log in zip(windows, self.logs, strict=True)]
        self._unread: Pieces = [np.empty(0) for _ in windows]
        self._spans, self._span = iter(spans), range(0)
        self._batch_rows = max(1, PIECE_BYTES // (8 * max(1, encoder.parts[0].columns.size)))

    def __iter__(self) -> Iterator[Rows]:
        return self.batches(self.stop - self.position)

    def batches(self, count: int, in_place: bool = False) -> Iterator[Rows]:
        """The next `count` rows, or as many as are left.

        A caller that reads a table's columns `in_place` gets more at once: nothing is copied.
        """
        most = self._batch_rows
        if in_place and self.encoder.by_columns:
            most = max(most, _DIRECT_BATCH_ROWS)
        stop = min(self.stop, self.position + count)
        while self.position < stop:
            self._span = self._span or next(self._spans)
            if not (pieces := self._next_pieces(min(most, stop - self.position))):
                self.stop = self.position
                break
            rows = Rows(self.encoder, self._span.start, pieces)
            self._weigh(rows)
            self._span, self.position = self._span[len(rows) :], self.position + len(rows)
            yield rows
        if self.position >= self.stop:  # lets each source close, and check that nothing changed
            for source in self._sources:
                next(source, None)

    def _weigh(self, rows: Rows) -> None:
        """Sets the weights, with 0 for a row that is dropped. Counts those kept and dropped."""
        encoder = self.encoder
        weights = encoder.weights.take(rows.pieces)[:, 0] if encoder.weights else None
        if encoder.drop_missing and (missing := _missing(rows, weights)).any():
            self.dropped += int(np.count_nonzero(missing if weights is None else weights[missing]))
            weights = np.where(missing, 0.0, 1.0 if weights is None else weights)
        if encoder.weights and weights is not None:
            for row in np.flatnonzero(~((weights >= 0) & (weights < np.inf))):
                line = encoder.weights.line_of(rows.pieces, row)
                raise encoder.weights.refusal(weights[row], rows.first_row + int(row), 0, line)
        encoder.parts[0].require_known_labels(rows.pieces, weights, rows.first_row)
        self.kept += len(rows) if weights is None else int(np.count_nonzero(weights))
        rows.weights = weights

    def _next_pieces(self, most: int) -> Pieces:
        unread = [
            piece if len(piece) else next(source, piece)
            for piece, source in zip(self._unread, self._sources, strict=True)
        ]
        for log in self.logs if self.encoder.refuse_absent else ():
            if log.absent:
                raise InputError(
                    f"The chunk {min(log.absent)} is absent from its zarr store. Finish "
                    'writing the store or, if it is sparse, pass absent_chunks="fill".'
                )
        count = min(most, *map(len, unread))
        if not count:
            if self._span.stop != ENDLESS.stop or any(map(len, unread)):
                raise InputError("A source ended early. Fit it again when nothing writes to it.")
            return []
        self._unread = [piece[count:] for piece in unread]
        return [piece[:count] for piece in unread]


def _missing(rows: Rows, weights: Floats | None) -> Mask:
    missing = np.zeros(len(rows), bool) if weights is None else np.isnan(weights)
    for i, part in enumerate(rows.encoder.parts):
        if isinstance(part, EncodedSelection):
            missing |= part.missing_numbers(rows.pieces) | part.missing_labels(rows.pieces)
        elif np.isnan((values := rows.y if i else rows.x).min()):
            missing[np.flatnonzero(np.isnan(values)) // values.shape[1]] = True
    return missing
