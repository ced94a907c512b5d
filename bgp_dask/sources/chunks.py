"""The pieces that a reader yields: 2-D arrays, or chunks of columns of numbers and labels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, Mask
from .columns import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP, Column

MISSING = -1
"""The code of a missing label."""
PIECE_BYTES = 2 * 2**20
"""The size of a piece of an array: small enough to stay in cache until the kernel has used it."""
_CHUNK_BYTES, _MIN_CHUNK_ROWS, _MAX_CHUNK_ROWS = 16 * 2**20, 2**14, 2**17
"""Larger chunks repay the work done once for each column, and smaller ones need less memory."""
_BLOCK_VALUES, _MIN_BLOCK_ROWS = 2**19, 256
"""The values, and the fewest rows, in a chunk of block columns. More saves calls, and needs more
memory."""


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of text, held as integer codes into a list of texts."""

    codes: np.ndarray
    """Each row's position in `texts`, or MISSING."""
    texts: Sequence[str]
    """The texts, which may include repeats and some that no row uses."""

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice) -> "Labels":
        return Labels(self.codes[rows], self.texts)

    @classmethod
    def of(cls, codes: np.ndarray, distinct: Sequence[object]) -> "Labels":
        """Build labels from codes into values of any type, of which None and NaN are missing."""
        texts = [label_of(value) for value in distinct]
        if None in texts:
            recode = [MISSING if text is None else i for i, text in enumerate(texts)]
            codes = np.array([*recode, MISSING], np.int32)[codes]
        return cls(codes, [text or "" for text in texts])


Values = Floats | Labels


@dataclass(frozen=True, eq=False)
class Chunk:
    """The same rows of several columns.

    A block is a 2-D array of any real type. In a chunk from a `Concat`, that one array is repeated
    in `columns` once for each of its elements.
    """

    rows: int
    columns: list[Values]
    place: Callable[[int], str] | None = None
    """For a text file, a function that tells a message on which line a row is."""
    carried: Mapping[int, Any] = field(default_factory=dict)
    """The stored values of columns by slot, as Arrow arrays or Labels, where `columns` is lossy."""

    def __len__(self) -> int:
        return self.rows

    def cut(self, start: int, stop: int) -> "Chunk":
        """Return the rows from `start` to `stop`, which are clipped to the chunk."""
        start, stop = max(0, start), min(self.rows, stop)
        if stop - start == self.rows:
            return self
        place = self.place and partial(_place_below, self.place, start)
        columns = [values[start:stop] for values in self.columns]
        carried = {slot: values[start:stop] for slot, values in self.carried.items()}
        return Chunk(max(0, stop - start), columns, place, carried)

    def distinct(self) -> Iterator[tuple[int, Values]]:
        """Yield (position, values) for each column of a `Concat`'s chunk, with each block once."""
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


def nan_column(rows: int) -> Floats:
    """Return a column of NaN that takes no memory, for one that is only in `Chunk.carried`."""
    return np.broadcast_to(np.nan, rows)


def chunk_rows(columns: int) -> int:
    """Return the number of rows for a chunk with this many columns."""
    return min(_MAX_CHUNK_ROWS, max(_MIN_CHUNK_ROWS, _CHUNK_BYTES // (8 * max(1, columns))))


def width_of(columns: Sequence[Column]) -> int:
    """Return the number of values in a row, counting each element of a block."""
    return sum(column.width or 1 for column in columns)


def rows_at_once(columns: Sequence[Column]) -> int:
    """Return the number of rows for a chunk of these columns, which is fewer with wide blocks."""
    in_blocks = sum(column.width for column in columns)
    most = max(_MIN_BLOCK_ROWS, _BLOCK_VALUES // in_blocks) if in_blocks else _MAX_CHUNK_ROWS
    return min(most, chunk_rows(len(columns)))


def as_rows(values: ArrayLike) -> np.ndarray:
    """Return the values as a plain 2-D array, with NaN for each masked entry."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    values = np.asarray(values)
    return values[:, None] if values.ndim == 1 else values


def label_of(value: object) -> str | None:
    """Return a value's text as a level, or None if it is missing.

    It is the same for 7, 7.0 and "7", so that levels agree between kinds of source.
    """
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
    """Return which rows are missing. A block's row is missing if any of its elements is."""
    if isinstance(values, Labels):
        return values.codes == MISSING
    return np.isnan(values if values.ndim == 1 else values.min(axis=1))


def kind_of_dtype(dtype: np.dtype) -> str | None:
    """Return the kind of column for a NumPy dtype, or None if it cannot be used."""
    kinds = {"b": BOOLEAN, "iufm": NUMBER, "M": TIMESTAMP, "OSTU": CATEGORY}
    return next((kind for letters, kind in kinds.items() if dtype.kind in letters), None)


def values_of(array: np.ndarray, as_labels: bool) -> Values:
    """Convert an array to labels, or to float64 with durations and times since 1970 in seconds."""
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
    """Convert as `values_of` does, but take empty text as missing, as zarr and NetCDF need."""
    values = values_of(array, as_labels)
    if array.dtype.kind in "OSTU" and isinstance(values, Labels):
        return Labels.of(values.codes, [text or None for text in values.texts])
    return values


def times_of(seconds: Floats) -> NDArray[np.datetime64]:
    """Convert seconds since 1970 to times in microseconds, about all that a float64 keeps."""
    known = np.isfinite(seconds)
    times = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64).astype("M8[us]")
    times[~known] = np.datetime64("NaT", "us")
    return times


def zip_columns(streams: Sequence[Iterator[Values]], rows: int, mapper: Any) -> Iterator[Chunk]:
    """Yield chunks from columns that each arrive in pieces of their own lengths.

    `mapper` is `map` or a parallel version of it, and fetches the next pieces.
    """
    pending: list[Any] = [() for _ in streams]
    while rows:
        spent = [j for j, values in enumerate(pending) if not len(values)]
        for j, values in zip(spent, mapper(next, [streams[j] for j in spent]), strict=True):
            pending[j] = values
        count = min([rows, *map(len, pending)])
        yield Chunk(count, [values[:count] for values in pending])
        pending = [values[count:] if count < len(values) else () for values in pending]
        rows -= count
