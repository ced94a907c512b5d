"""Inside a task: some columns of an input become the design's, a batch at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..arrays import Codes, Floats, Indices, Mask
from ..errors import InputError
from ..kernels.interleave import Addresses, mark_missing, place_dummies, place_numbers
from ..kernels.sums import add_dummies, add_term
from ..sources.chunks import MISSING, Labels, is_missing
from ..sources.columns import CATEGORY, Column
from ..sources.names import suggestion
from .frames import Frame

Pieces = Sequence[np.ndarray | Frame]
"""The same rows of each input."""


@dataclass(frozen=True, eq=False)
class Selection:
    """Some columns of one of the design's inputs, which is an array."""

    input: int
    label: str
    columns: Indices
    names: tuple[str, ...] | None
    whole: bool

    @property
    def by_columns(self) -> bool:
        """Whether its values lie column by column, as a table's do."""
        return False

    def take(self, pieces: Pieces) -> Floats:
        piece = cast(np.ndarray, pieces[self.input])
        chosen = piece if self.whole else piece.take(self.columns, axis=1)
        if chosen.dtype == np.float64:
            return np.ascontiguousarray(chosen)
        with np.errstate(over="ignore"):  # an oversized long double is reported as inf
            return np.ascontiguousarray(chosen, np.float64)

    def numbers(self, pieces: Pieces) -> Floats:
        """As `take`, without any dummies."""
        return self.take(pieces)

    def codes(self, pieces: Pieces) -> dict[str, Codes]:
        return {}

    def labels(self, pieces: Pieces) -> dict[str, Labels]:
        return {}

    def missing_numbers(self, pieces: Pieces) -> Mask:
        return is_missing(self.take(pieces))

    def missing_labels(self, pieces: Pieces) -> Mask | bool:
        """The rows that lack a category's level, which no dummy may be there to show."""
        return False

    def require_known_labels(self, pieces: Pieces, kept: Floats | None, first_row: int) -> None:
        """Refuse a kept row whose level is missing, or is not one of the encoding's."""

    def line_of(self, pieces: Pieces, row: int | np.integer) -> str:
        """For a message, if the rows come from a text file."""
        piece = pieces[self.input]
        place = piece.chunk.place if isinstance(piece, Frame) else None
        return f" That is {place(cast(Frame, piece).start + int(row))}." if place else ""

    def refusal(self, value: float, row: int, index: int, line: str = "") -> InputError:
        name = f" ({self.names[index]!r})" if self.names else ""
        remedy = "Remove or fill such rows."
        if np.isnan(value):
            remedy = 'Fill such values, or leave their rows out with missing="drop".'
        elif np.isfinite(value):
            remedy = "Weights must be zero or positive."
        return InputError(
            f"{self.label} has {'NaN' if np.isnan(value) else value} at row {row}, "
            f"column {self.columns[index]}{name}, counting from 0.{line} {remedy}"
        )


@dataclass(frozen=True, eq=False)
class EncodedSelection(Selection):
    """Some of a table's columns. `columns` and `names` repeat for each dummy of a category."""

    indexes: Indices
    """Which of the frame's columns are copied, and to which `places`."""
    places: NDArray[np.int64]
    categories: tuple[tuple[int, int, Column], ...]
    """Each category's index in the frame, and the place of its first dummy."""
    drop_first: bool
    blocks: tuple[slice, ...]
    """The stretches of `indexes` that are the elements of a block, which lies row by row."""
    singles: Indices
    """The rest of `indexes`."""

    @property
    def by_columns(self) -> bool:
        return not self.blocks

    @classmethod
    def of(
        cls,
        input: int,
        label: str,
        read: Sequence[Column],
        indexes: Sequence[int],
        drop_first: bool = False,
    ) -> "EncodedSelection":
        """The columns at `indexes` among those `read`."""
        sources: list[Column] = []
        numbers, places, categories = [], [], []
        for index in indexes:
            column = read[index]
            if column.kind == CATEGORY:
                categories.append((index, len(sources), column))
            else:
                numbers.append(index)
                places.append(len(sources))
            sources += [column] * len(column.design_names(drop_first))
        runs = itertools.groupby(range(len(numbers)), lambda i: read[numbers[i]].position)
        stretches = [[*run] for _, run in runs]
        return cls(
            input=input,
            label=label,
            columns=np.array([column.position for column in sources], np.intp),
            names=tuple(column.name for column in sources),
            whole=False,
            indexes=np.array(numbers, np.intp),
            places=np.array(places, np.int64),
            categories=tuple(categories),
            drop_first=drop_first,
            blocks=tuple(slice(run[0], run[-1] + 1) for run in stretches if len(run) > 1),
            singles=np.array([run[0] for run in stretches if len(run) == 1], np.intp),
        )

    def take(self, pieces: Pieces) -> Floats:
        frame = self._frame(pieces)
        out = (np.zeros if self.categories else np.empty)((len(frame), len(self.columns)))
        self._place(frame, self.places, out)
        for category in self.dummies(pieces):
            place_dummies(*category, out)
        return out

    def dot(self, frame: Frame, shift: Floats, slopes: Floats) -> Floats:
        """(`take` − shift)·slopes, without forming it. There must be no blocks."""
        total = np.zeros(len(frame))
        for index, place in zip(self.indexes, self.places, strict=True):
            add_term(total, frame.block(index), shift[place], slopes[place])
        for index, left, column in self.categories:
            own = slice(left, left + len(column.levels) - self.drop_first)
            add_dummies(total, frame.codes_of(index) - self.drop_first, shift[own], slopes[own])
        return total

    def numbers(self, pieces: Pieces) -> Floats:
        frame = self._frame(pieces)
        out = np.empty((len(frame), len(self.indexes)))
        self._place(frame, np.arange(len(self.indexes)), out)
        return out

    def codes(self, pieces: Pieces) -> dict[str, Codes]:
        return {c.name: self._frame(pieces).codes_of(index) for index, _, c in self.categories}

    def labels(self, pieces: Pieces) -> dict[str, Labels]:
        return {c.name: self._frame(pieces).labels_of(index) for index, _, c in self.categories}

    def addresses(self, pieces: Pieces) -> Addresses:
        """Of each of the design's columns, or 0 for a dummy."""
        addresses = np.zeros(len(self.columns), np.int64)
        addresses[self.places] = self.number_addresses(self._frame(pieces))
        return addresses

    def dummies(self, pieces: Pieces) -> list[tuple[Codes, int, int]]:
        frame, least = self._frame(pieces), int(self.drop_first)
        return [(frame.codes_of(index), left, least) for index, left, _ in self.categories]

    def missing_numbers(self, pieces: Pieces) -> Mask:
        missing = np.zeros(len(frame := self._frame(pieces)), bool)
        mark_missing(self._single_addresses(frame), missing)
        for block in self.blocks:
            missing |= is_missing(frame.block(self.indexes[block.start]))
        return missing

    def _place(self, frame: Frame, places: NDArray[np.int64], out: Floats) -> None:
        place_numbers(self._single_addresses(frame), places[self.singles], out)
        for block in self.blocks:
            values, left = frame.block(self.indexes[block.start]), places[block.start]
            out[:, left : left + values.shape[1]] = values

    def _single_addresses(self, frame: Frame) -> Addresses:
        return frame.addresses[self.indexes[self.singles]] + 8 * frame.start

    def _frame(self, pieces: Pieces) -> Frame:
        return cast(Frame, pieces[self.input])

    def number_addresses(self, frame: Frame) -> Addresses:
        for block in self.blocks:
            frame.turn(self.indexes[block.start])
        return frame.addresses[self.indexes] + 8 * frame.start

    def missing_labels(self, pieces: Pieces) -> Mask | bool:
        missing: Mask | bool = False
        for index, _, _ in self.categories:
            missing = missing | (self._frame(pieces).codes_of(index) == MISSING)
        return missing

    def require_known_labels(self, pieces: Pieces, kept: Floats | None, first_row: int) -> None:
        frame = self._frame(pieces)
        for index, _, column in self.categories:
            codes = frame.codes_of(index)
            if codes.min() >= 0:
                continue
            for row in np.flatnonzero((codes < 0) & (kept is None or kept != 0)):
                where = f"at row {first_row + row}, column {column.position} ({column.name!r})"
                line = self.line_of(pieces, row)
                if codes[row] == MISSING:
                    raise InputError(
                        f"{self.label} has no value {where}, counting from 0.{line} Fill such "
                        'values, or pass missing="drop" to leave their rows out.'
                    )
                labels = cast(Labels, frame.chunk.columns[index])
                text = labels.texts[labels.codes[frame.start + row]]
                hint = suggestion(column.levels, text).replace("Its columns", "Its levels", 1)
                raise InputError(
                    f"{self.label} has the level {text!r} {where}, counting from 0, which the fit "
                    f"has not seen.{line} {hint} Leave such rows out, or fit again with them."
                )
