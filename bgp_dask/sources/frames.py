"""Inside a task: a table's columns become the design's, a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..transform.interleave import Addresses, address_of, mark_missing, place_dummies, place_numbers
from .encoding import CATEGORY, Column
from .rows import Floats, Selection
from .selecting import suggestion
from .values import MISSING, Chunk, Labels

_UNSEEN = -2


@dataclass(frozen=True, eq=False)
class Frame:
    """Rows start to stop of a chunk, with its labels coded by the encoding's levels."""

    chunk: Chunk
    addresses: NDArray[np.int64]
    codes: dict[int, NDArray[np.int32]]
    start: int
    stop: int

    @classmethod
    def of(cls, chunk: Chunk, levels: dict[int, dict[str, int]]) -> "Frame":
        addresses, codes = np.zeros(len(chunk.columns), np.int64), {}
        for j, values in enumerate(chunk.columns):
            if len(values) != chunk.rows or isinstance(values, Labels) != (j in levels):
                raise TypeError("a column is not what its table declared")
            if isinstance(values, Labels):
                recode = [levels[j].get(text, _UNSEEN) for text in values.texts]
                codes[j] = np.array([*recode, MISSING], np.int32)[values.codes]
            else:
                addresses[j] = address_of(values)
        return cls(chunk, addresses, codes, 0, chunk.rows)

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, rows: slice) -> "Frame":
        start, stop, _ = rows.indices(len(self))
        return Frame(self.chunk, self.addresses, self.codes, self.start + start, self.start + stop)

    def codes_of(self, index: int) -> NDArray[np.int32]:
        return self.codes[index][self.start : self.stop]


@dataclass(frozen=True, eq=False)
class EncodedSelection(Selection):
    """Some of a table's columns. `columns` and `names` repeat for each dummy of a category."""

    by_columns = True

    numbers: NDArray[np.intp]
    """Which of the frame's columns are copied, and to which `places`."""
    places: NDArray[np.int64]
    categories: tuple[tuple[int, int, Column], ...]
    """Each category's index in the frame, and the place of its first dummy."""
    drop_first: bool

    @classmethod
    def of(
        cls,
        matrix: int,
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
        return cls(
            matrix=matrix,
            label=label,
            columns=np.array([column.position for column in sources], np.intp),
            names=tuple(column.name for column in sources),
            whole=False,
            numbers=np.array(numbers, np.intp),
            places=np.array(places, np.int64),
            categories=tuple(categories),
            drop_first=drop_first,
        )

    def take(self, pieces: list[Any]) -> Floats:
        frame: Frame = pieces[self.matrix]
        out = (np.zeros if self.categories else np.empty)((len(frame), len(self.columns)))
        place_numbers(self._addresses(frame), self.places, out)
        for category in self.dummies(pieces):
            place_dummies(*category, out)
        return out

    def addresses(self, pieces: list[Any]) -> Addresses:
        """Of each of the design's columns, or 0 for a dummy."""
        addresses = np.zeros(len(self.columns), np.int64)
        addresses[self.places] = self._addresses(pieces[self.matrix])
        return addresses

    def dummies(self, pieces: list[Any]) -> list[tuple[NDArray[np.int32], int, int]]:
        frame, least = pieces[self.matrix], int(self.drop_first)
        return [(frame.codes_of(index), left, least) for index, left, _ in self.categories]

    def missing_numbers(self, pieces: list[Any]) -> NDArray[np.bool_]:
        missing = np.zeros(len(pieces[self.matrix]), bool)
        mark_missing(self._addresses(pieces[self.matrix]), missing)
        return missing

    def _addresses(self, frame: Frame) -> Addresses:
        return frame.addresses[self.numbers] + 8 * frame.start

    def missing_labels(self, pieces: list[Any]) -> NDArray[np.bool_] | bool:
        missing: Any = False
        for index, _, _ in self.categories:
            missing = missing | (pieces[self.matrix].codes_of(index) == MISSING)
        return missing

    def require_known_labels(self, pieces: list[Any], scale: Floats, first_row: int) -> None:
        frame = pieces[self.matrix]
        for index, _, column in self.categories:
            codes = frame.codes_of(index)
            if codes.min() >= 0:
                continue
            for row in np.flatnonzero((codes < 0) & (scale != 0)):
                where = f"at row {first_row + row}, column {column.position} ({column.name!r})"
                if codes[row] == MISSING:
                    raise InputError(
                        f"{self.label} has no value {where}, counting from 0. Fill such values, "
                        'or pass missing="drop" to leave their rows out.'
                    )
                labels = frame.chunk.columns[index]
                text = labels.texts[labels.codes[frame.start + row]]
                hint = suggestion(column.levels, text).replace("Its columns", "Its levels", 1)
                raise InputError(
                    f"{self.label} has the level {text!r} {where}, counting from 0, which the fit "
                    f"has not seen. {hint} Leave such rows out, or fit again with them."
                )
