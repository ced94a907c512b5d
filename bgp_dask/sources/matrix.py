"""What every kind of array offers the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

PIECE_BYTES = 2 * 2**20
"""Small enough to stay in cache between the read and the kernel."""


class Window(ABC):
    """A run of one array's rows, as a task sees it."""

    @abstractmethod
    def pieces(self, absent: set[str]) -> Iterator[NDArray[Any]]:
        """Yield the rows in order, as 2-D arrays that are each valid until the next.

        The keys of chunks that the store lacks are added to `absent`.
        """


class Matrix(ABC):
    """A real array of one or two dimensions, seen as rows × columns."""

    stored_names: tuple[str, ...] | None = None
    reader_bytes = 0
    fed_row_bytes = 0

    def __init__(self, label: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        require_real(label, dtype)
        if len(shape) not in (1, 2):
            raise InputError(
                f"{label} has {len(shape)} dimensions (shape {shape}). "
                "Reshape it to one row per observation."
            )
        self.label, self.is_vector = label, len(shape) == 1
        self.rows, self.columns = shape[0], 1 if self.is_vector else shape[1]

    @abstractmethod
    def window(self, start: int, stop: int) -> Any:
        """A `Window` on these rows, or a Dask task that makes one."""

    @abstractmethod
    def to_dask(self) -> da.Array:
        """The whole array, lazily."""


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
