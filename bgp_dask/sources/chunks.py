"""What a reader yields: a 2-D array, or a chunk of columns of numbers and coded labels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, Mask
from .columns import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP, Column

MISSING = -1
PIECE_BYTES = 2 * 2**20
"""Small enough to stay in cache between the read and the kernel."""
_CHUNK_BYTES, _MIN_CHUNK_ROWS, _MAX_CHUNK_ROWS = 16 * 2**20, 2**14, 2**17
_BLOCK_VALUES, _MIN_BLOCK_ROWS = 2**19, 256


@dataclass(frozen=True, eq=False)
class Labels:
    codes: np.ndarray
    """Positions in `texts`, or MISSING."""
    texts: Sequence[str]
    """May hold repeats, and texts that no row uses."""

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice) -> "Labels":
        return Labels(self.codes[rows], self.texts)

    @classmethod
    def of(cls, codes: np.ndarray, distinct: Sequence[object]) -> "Labels":
        """`distinct` may hold any values, None and NaN too."""
        texts = [label_of(value) for value in distinct]
        if None in texts:
            recode = [MISSING if text is None else i for i, text in enumerate(texts)]
            codes = np.array([*recode, MISSING], np.int32)[codes]
        return cls(codes, [text or "" for text in texts])


Values = Floats | Labels


@dataclass(frozen=True, eq=False)
class Chunk:
    """The same rows of several columns.

    A block is a 2-D array of any real type. From a `Concat`, it is in the place of each element.
    """

    rows: int
    columns: list[Values]
    place: Callable[[int], str] | None = None
    """For a message about a row of a text file: its line."""
    carried: Mapping[int, Any] = field(default_factory=dict)
    """The columns that have a slot, as Arrow arrays or Labels, if `columns` would lose anything."""

    def __len__(self) -> int:
        return self.rows

    def cut(self, start: int, stop: int) -> "Chunk":
        start, stop = max(0, start), min(self.rows, stop)
        if stop - start == self.rows:
            return self
        place = self.place and partial(_place_below, self.place, start)
        columns = [values[start:stop] for values in self.columns]
        carried = {slot: values[start:stop] for slot, values in self.carried.items()}
        return Chunk(max(0, stop - start), columns, place, carried)

    def distinct(self) -> Iterator[tuple[int, Values]]:
        """Of a chunk from a `Concat`: each block only once, in the place of its first element."""
        j = 0
        while j < len(self.columns):
            yield j, (values := self.columns[j])
            j += 1 if isinstance(values, Labels) or values.ndim == 1 else values.shape[1]

    def __sizeof__(self) -> int:
        distinct = {id(values): getattr(values, "size", self.rows) for values in self.columns}
        return 8 * sum(distinct.values())


Piece = np.ndarray | Chunk


def _place_below(place: Callable[[int], str], top: int, row: int) -> str:
    return place(top + row)


def unread(rows: int) -> Floats:
    """Holds the place of a column that is only in `Chunk.carried`."""
    return np.broadcast_to(np.nan, rows)


def chunk_rows(columns: int) -> int:
    """Enough to repay the work done once for each column of a chunk."""
    return min(_MAX_CHUNK_ROWS, max(_MIN_CHUNK_ROWS, _CHUNK_BYTES // (8 * max(1, columns))))


def width_of(columns: Sequence[Column]) -> int:
    return sum(column.width or 1 for column in columns)


def rows_at_once(columns: Sequence[Column]) -> int:
    """A block takes no work for each of its elements, so fewer of its rows are enough."""
    in_blocks = sum(column.width for column in columns)
    most = max(_MIN_BLOCK_ROWS, _BLOCK_VALUES // in_blocks) if in_blocks else _MAX_CHUNK_ROWS
    return min(most, chunk_rows(len(columns)))


def as_rows(values: ArrayLike) -> np.ndarray:
    """A plain 2-D array, in which a masked entry is NaN, not the number under the mask."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    values = np.asarray(values)
    return values[:, None] if values.ndim == 1 else values


def label_of(value: object) -> str | None:
    """The same text for 7, 7.0 and "7", so that levels agree between kinds of source."""
    if value is None or value != value:
        return None
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def is_missing(values: Values) -> Mask:
    if isinstance(values, Labels):
        return values.codes == MISSING
    return np.isnan(values if values.ndim == 1 else values.min(axis=1))


def kind_of_dtype(dtype: np.dtype) -> str | None:
    kinds = {"b": BOOLEAN, "iufm": NUMBER, "M": TIMESTAMP, "OSTU": CATEGORY}
    return next((kind for letters, kind in kinds.items() if dtype.kind in letters), None)


def values_of(array: np.ndarray, as_labels: bool) -> Values:
    """Times become seconds since 1970 UTC, and durations seconds."""
    if as_labels and array.dtype.kind in "OT":
        seen: dict[str | None, int] = {}
        codes = [seen.setdefault(label_of(value), len(seen)) for value in array.tolist()]
        return Labels.of(np.array(codes, np.int32), list(seen))
    if as_labels:
        distinct, inverse = np.unique(array, return_inverse=True)
        return Labels.of(inverse, list(distinct))
    if array.dtype.kind not in "mM":
        return np.ascontiguousarray(array, np.float64)
    whole = array.astype(f"{array.dtype.kind}8[s]")
    seconds = whole.astype(np.int64).astype(np.float64)
    if np.datetime_data(array.dtype)[0] not in "YMWDhms":
        seconds += (array - whole) / np.timedelta64(1, "s")
    seconds[np.isnat(array)] = np.nan
    return seconds


def stored_values(array: np.ndarray, as_labels: bool) -> Values:
    """As `values_of`, for zarr and netCDF, where an empty text stands for a missing one."""
    values = values_of(array, as_labels)
    if array.dtype.kind in "OSTU" and isinstance(values, Labels):
        return Labels.of(values.codes, [text or None for text in values.texts])
    return values


def times_of(seconds: Floats) -> NDArray[np.datetime64]:
    """To the microsecond, which is about all that a float64 keeps."""
    known = np.isfinite(seconds)
    times = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64).astype("M8[us]")
    times[~known] = np.datetime64("NaT", "us")
    return times


def in_step(streams: Sequence[Iterator[Values]], rows: int, each: Any) -> Iterator[Chunk]:
    """Columns that each arrive in pieces of their own lengths. `each` is a kind of `map`."""
    unread: list[Any] = [() for _ in streams]
    while rows:
        spent = [j for j, values in enumerate(unread) if not len(values)]
        for j, values in zip(spent, each(next, [streams[j] for j in spent]), strict=True):
            unread[j] = values
        count = min([rows, *map(len, unread)])
        yield Chunk(count, [values[:count] for values in unread])
        unread = [values[count:] if count < len(values) else () for values in unread]
        rows -= count
