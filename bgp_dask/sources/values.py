"""One column's values inside a task: float64 numbers, or coded labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .encoding import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP

MISSING = -1


@dataclass(frozen=True, eq=False)
class Labels:
    codes: NDArray[Any]
    """Positions in `texts`, or MISSING."""
    texts: Sequence[str]
    """May hold repeats, and texts that no row uses."""

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice) -> "Labels":
        return Labels(self.codes[rows], self.texts)

    @classmethod
    def of(cls, codes: NDArray[Any], distinct: Sequence[Any]) -> "Labels":
        """`distinct` may hold any values, None and NaN too."""
        texts = [label_of(value) for value in distinct]
        if None in texts:
            recode = [MISSING if text is None else i for i, text in enumerate(texts)]
            codes = np.array([*recode, MISSING], np.int32)[codes]
        return cls(codes, [text or "" for text in texts])


Values = NDArray[np.float64] | Labels


@dataclass(frozen=True, eq=False)
class Chunk:
    """The same rows of several columns."""

    rows: int
    columns: list[Values]

    def cut(self, start: int, stop: int) -> "Chunk":
        start, stop = max(0, start), min(self.rows, stop)
        if stop - start == self.rows:
            return self
        return Chunk(max(0, stop - start), [values[start:stop] for values in self.columns])

    def __sizeof__(self) -> int:
        return 8 * self.rows * len(self.columns)


def label_of(value: Any) -> str | None:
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


def is_missing(values: Values) -> NDArray[np.bool_]:
    return values.codes == MISSING if isinstance(values, Labels) else np.isnan(values)


def kind_of_dtype(dtype: np.dtype[Any]) -> str | None:
    kinds = {"b": BOOLEAN, "iufm": NUMBER, "M": TIMESTAMP, "OSTU": CATEGORY}
    return next((kind for letters, kind in kinds.items() if dtype.kind in letters), None)


def values_of(array: NDArray[Any], as_labels: bool) -> Values:
    """Times become seconds since 1970 UTC, and durations seconds."""
    if as_labels and array.dtype.kind in "OT":
        seen: dict[Any, int] = {}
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


def stored_values(array: NDArray[Any], as_labels: bool) -> Values:
    """As `values_of`, for zarr and netCDF, where an empty text stands for a missing one."""
    values = values_of(array, as_labels)
    if array.dtype.kind in "OSTU" and isinstance(values, Labels):
        return Labels.of(values.codes, [text or None for text in values.texts])
    return values


def times_of(seconds: NDArray[np.float64]) -> NDArray[np.datetime64]:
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
