"""Inside a task: the windows of A, b and the weights, read in step as batches of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..transform.interleave import address_of, write_columns
from ..transform.panels import Panels
from .matrix import PIECE_BYTES, Window

Floats = NDArray[np.float64]

_DIRECT_BATCH_ROWS = 2**15


@dataclass(frozen=True, eq=False)
class Selection:
    """Some columns of one of the design's arrays."""

    matrix: int
    label: str
    columns: NDArray[np.intp]
    names: tuple[str, ...] | None
    whole: bool

    by_columns = False
    """Whether its values lie column by column, as a table's do."""

    def take(self, pieces: list[NDArray[Any]]) -> Floats:
        piece = pieces[self.matrix]
        chosen = piece if self.whole else piece.take(self.columns, axis=1)
        with np.errstate(over="ignore"):  # an oversized long double is reported as inf
            return np.ascontiguousarray(chosen, np.float64)

    def missing_labels(self, pieces: list[Any]) -> NDArray[np.bool_] | bool:
        """The rows that lack a category's level, which no dummy may be there to show."""
        return False

    def require_known_labels(self, pieces: list[Any], scale: Floats, first_row: int) -> None:
        """Refuse a kept row whose level is missing, or is not one of the encoding's."""

    def refusal(self, value: float, row: int, index: int) -> InputError:
        name = f" ({self.names[index]!r})" if self.names else ""
        remedy = "Remove or fill such rows."
        if np.isnan(value):
            remedy = (
                'Fill such values, or leave their rows out with missing="drop" (--missing drop).'
            )
        elif np.isfinite(value):
            remedy = "Weights must be zero or positive."
        return InputError(
            f"{self.label} has {'NaN' if np.isnan(value) else value} at row {row}, "
            f"column {self.columns[index]}{name}, counting from 0. {remedy}"
        )


@dataclass(frozen=True, eq=False)
class Recipe:
    """How rows of the arrays become rows √w·[features − shift, targets − shift, 1]."""

    parts: tuple[Selection, ...]
    """The features, then the targets if there are any."""
    intercept: bool
    shift: Floats
    refuse_absent: bool
    weights: Selection | None = None
    drop_missing: bool = False
    first_row: int = 0
    """The source's row at which the design starts, for messages."""

    @property
    def width(self) -> int:
        return len(self.shift) + self.intercept

    @property
    def selections(self) -> list[Selection]:
        """The parts, and then any weights."""
        return [*self.parts, *filter(None, [self.weights])]

    @property
    def leaves_rows_out(self) -> bool:
        return self.drop_missing or self.weights is not None


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive rows, valid until the next batch is read."""

    recipe: Recipe
    first_row: int
    values: tuple[Floats, ...]
    scale: Floats
    """What each row is multiplied by. A row with 0 is left out, whatever it holds."""
    pieces: list[Any]

    def __len__(self) -> int:
        return len(self.scale)

    def columns(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Each group of columns: its place in the design, its values and its shift."""
        left = 0
        for values in self.values:
            place = slice(left, left + values.shape[1])
            yield place, values, self.recipe.shift[place]
            left = place.stop
        if self.recipe.intercept:
            yield slice(left, left + 1), np.ones((len(self), 1)), np.zeros(1)

    def write_to(self, block: Panels, row: int, scale: Floats, sums: Floats) -> None:
        """As `Panels.write`, for all of the design's columns."""
        if self.values:
            for place, values, shift in self.columns():
                block.write(row, place.start, values, scale, shift, sums[place])
            return
        parts: Any = self.recipe.parts
        ones = np.ones((int(self.recipe.intercept), len(self)))
        addresses = [*(part.addresses(self.pieces) for part in parts), [*map(address_of, ones)]]
        shift = np.append(self.recipe.shift, [0.0] * len(ones))
        joined = np.concatenate(addresses, dtype=np.int64, casting="unsafe")
        write_columns(block, row, joined, parts[0].dummies(self.pieces), scale, shift, sums)

    def require_finite(self, sums: Floats) -> None:
        """Refuse the batch if `sums`, to which all its kept values were added, are not finite."""
        if np.isfinite(sums).all():
            return
        for part in self.recipe.parts:
            values = part.take(self.pieces)
            for row, column in np.argwhere(~np.isfinite(values) & (self.scale != 0)[:, None]):
                place = self.recipe.first_row + self.first_row + row
                raise part.refusal(values[row, column], place, column)
        raise too_large()


def too_large() -> InputError:
    return InputError("The values are so large that their sums overflow. Rescale the columns.")


class RowStream:
    """Rows start to stop of a design, readable once."""

    def __init__(self, recipe: Recipe, start: int, stop: int, *windows: Window) -> None:
        self.recipe, self.position, self.stop = recipe, start, stop
        self.kept = self.dropped = 0
        self.absent: list[set[str]] = [set() for _ in windows]
        self._sources = [w.pieces(absent) for w, absent in zip(windows, self.absent, strict=True)]
        self._unread: list[NDArray[Any]] = [np.empty(0) for _ in windows]
        self._batch_rows = max(1, PIECE_BYTES // (8 * max(1, recipe.parts[0].columns.size)))

    def batches(self, count: int, only_to_write: bool = False) -> Iterator[Batch]:
        """The next `count` rows, or as many as are left.

        With `only_to_write`, a table's batches have no `values`: `write_to` is faster without.
        """
        direct = only_to_write and all(part.by_columns for part in self.recipe.parts)
        most = max(self._batch_rows, _DIRECT_BATCH_ROWS) if direct else self._batch_rows
        stop = min(self.stop, self.position + count)
        while self.position < stop:
            pieces = self._next_pieces(min(most, stop - self.position))
            values = () if direct else tuple(part.take(pieces) for part in self.recipe.parts)
            batch = Batch(self.recipe, self.position, values, self._scale(pieces, values), pieces)
            self.position += len(batch)
            yield batch
        if self.position >= self.stop:  # lets each source close, and check that nothing changed
            for source in self._sources:
                next(source, None)

    def _scale(self, pieces: list[NDArray[Any]], values: tuple[Floats, ...]) -> Floats:
        """√w for each row, or 0 to leave it out. Counts the rows kept and dropped."""
        recipe, first_row = self.recipe, self.recipe.first_row + self.position
        weights = recipe.weights.take(pieces) if recipe.weights else np.ones((len(pieces[0]), 1))
        scale = weights[:, 0]
        if recipe.drop_missing:
            missing = np.zeros(len(scale), bool) | recipe.parts[0].missing_labels(pieces)
            by_columns: Any = () if values else recipe.parts
            for selection in by_columns:
                missing |= selection.missing_numbers(pieces)
            for part in (*values, weights):
                if part.size and np.isnan(part.min()):
                    missing[np.flatnonzero(np.isnan(part)) // part.shape[1]] = True
            self.dropped += int(np.count_nonzero(scale[missing]))
            scale = np.where(missing, 0.0, scale)
        if recipe.weights:
            for row in np.flatnonzero(~((scale >= 0) & (scale < np.inf))):
                raise recipe.weights.refusal(scale[row], first_row + int(row), 0)
            scale = np.sqrt(scale)
        recipe.parts[0].require_known_labels(pieces, scale, first_row)
        self.kept += int(np.count_nonzero(scale)) if recipe.leaves_rows_out else len(scale)
        return scale

    def _next_pieces(self, most: int) -> list[NDArray[Any]]:
        for i, source in enumerate(self._sources):
            if not len(self._unread[i]):
                self._unread[i] = next(source)
                if self.recipe.refuse_absent and self.absent[i]:
                    raise InputError(
                        f"The chunk {min(self.absent[i])} is absent from its zarr store. Finish "
                        'writing the store or, if it is sparse, pass absent_chunks="fill".'
                    )
        count = min(most, *map(len, self._unread))
        pieces = [unread[:count] for unread in self._unread]
        self._unread = [unread[count:] for unread in self._unread]
        return pieces
