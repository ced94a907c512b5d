"""The source for NumPy arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .base import ArraySource, Reader, ReadLog, Spans
from .chunks import PIECE_BYTES, as_rows
from .columns import Column


@dataclass(frozen=True, eq=False)
class _ArrayReader(Reader):
    """A reader that yields views of an array."""

    views: list[np.ndarray]

    def pieces(self, log: ReadLog) -> Iterator[np.ndarray]:
        for values in self.views:
            step = max(1, PIECE_BYTES // (8 * values[:1].size))
            for start in range(0, len(values), step):
                yield as_rows(values[start : start + step])


class NumpySource(ArraySource):
    """A NumPy array in this process's memory, which is read as views."""

    in_driver_memory = is_fast_to_read = True

    def __init__(self, label: str, values: np.ndarray, names: Sequence[str] | None = None) -> None:
        super().__init__(label, values.shape, values.dtype, names)
        self._values = values

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        return _ArrayReader([self._values[span.start : span.stop] for span in spans])
