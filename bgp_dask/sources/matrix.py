"""What every kind of array offers the rest of the package."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

PIECE_BYTES = 2 * 2**20
"""Small enough to stay in cache between the read and the kernel."""


@dataclass(frozen=True)
class Part:
    """One file or store of a source."""

    name: str
    """Its absolute path, or its URL without credentials. Empty for data in memory or in Dask."""
    rows: int
    stamp: str = ""
    """Changes when a file does. Empty for a zarr store that is not zipped."""


class Window(ABC):
    """A run of one array's rows, as a task sees it."""

    @abstractmethod
    def pieces(self, absent: set[str]) -> Iterator[Any]:
        """Yield the rows in order, as 2-D arrays or `Frame`s, each valid until the next.

        The keys of chunks that the store lacks are added to `absent`.
        """


class Matrix(ABC):
    """A real array of one or two dimensions, seen as rows × columns."""

    stored_names: tuple[str, ...] | None = None
    reader_bytes = 0
    fed_row_bytes = 0
    chunk_rows = 1
    """Reading any row may decode this many."""
    stored_chunk_rows, fill_value = 0, 0.0
    """Of a zarr array."""
    name = stamp = ""
    arrays: Sequence[da.Array] = ()
    """The graphs that its windows depend on."""

    def __init__(self, label: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        require_real(label, dtype)
        if len(shape) not in (1, 2):
            raise InputError(
                f"{label} has {len(shape)} dimensions (shape {shape}). "
                "Reshape it to one row per observation, or name it as a Dataset's variable."
            )
        self.label, self.is_vector = label, len(shape) == 1
        self.rows, self.columns = shape[0], 1 if self.is_vector else shape[1]

    @abstractmethod
    def window(self, start: int, stop: int) -> Any:
        """A `Window` on these rows, or a Dask task that makes one."""

    @property
    def parts(self) -> tuple[Part, ...]:
        return (Part(self.name, self.rows, self.stamp),)

    def shipped(self) -> "Matrix":
        """The same rows, in a form that workers in other processes can get at."""
        return self


def require_real(label: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind in "biuf":
        return
    if dtype.kind == "c":
        problem = "complex numbers. Fit the real and imaginary parts as separate real columns"
    elif dtype.kind in "mM":
        problem = "dates or durations. Convert them to numbers, such as seconds"
    else:
        problem = "text or other objects. Convert numbers to floats and categories to dummies"
    raise InputError(f"{label} ({dtype}) holds {problem}.")


def as_rows(values: Any) -> NDArray[Any]:
    """A plain 2-D array, in which a masked entry is NaN, not the number under the mask."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    values = np.asarray(values)
    return values[:, None] if values.ndim == 1 else values


def overlaps(edges: Sequence[int], start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Each stretch between edges that has some of these rows, and which of its own they are."""
    for i in range(max(0, bisect.bisect_right(edges, start) - 1), len(edges) - 1):
        if edges[i] >= stop:
            return
        if edges[i + 1] > edges[i]:
            yield i, max(start, edges[i]) - edges[i], min(stop, edges[i + 1]) - edges[i]
