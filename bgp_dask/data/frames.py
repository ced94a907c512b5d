"""Inside a task: what a reader yields, with its labels coded by the design's levels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..arrays import Codes, Floats
from ..kernels.interleave import address_of
from ..sources.base import Reader, ReadLog
from ..sources.chunks import MISSING, Chunk, Labels

_UNSEEN = -2


@dataclass(frozen=True, eq=False)
class Frame:
    """Rows start to stop of a chunk, with its labels coded by the encoding's levels."""

    chunk: Chunk
    addresses: NDArray[np.int64]
    codes: dict[int, Codes]
    start: int
    stop: int
    turned: dict[int, Floats]

    @classmethod
    def of(cls, chunk: Chunk, levels: dict[int, dict[str, int]] | None) -> "Frame":
        addresses, codes = np.zeros(len(chunk.columns), np.int64), {}
        for j, values in chunk.distinct():
            as_declared = levels is None or isinstance(values, Labels) == (j in levels)
            if len(values) != chunk.rows or not as_declared:
                raise TypeError("a column is not what its table declared")
            if isinstance(values, Labels) and levels is None:
                codes[j] = values.codes
            elif isinstance(values, Labels) and levels:
                recode = [levels[j].get(text, _UNSEEN) for text in values.texts]
                codes[j] = np.array([*recode, MISSING], np.int32)[values.codes]
            elif cast(Floats, values).ndim == 1:
                addresses[j] = address_of(cast(Floats, values))
        return cls(chunk, addresses, codes, 0, chunk.rows, {})

    def block(self, index: int) -> np.ndarray:
        return cast(np.ndarray, self.chunk.columns[index])[self.start : self.stop]

    def turn(self, index: int) -> None:
        """Gives the elements of a block addresses too, for kernels that read column by column."""
        if index not in self.turned:
            block = cast(np.ndarray, self.chunk.columns[index])
            columns = self.turned[index] = np.ascontiguousarray(block.T, np.float64)
            steps = 8 * len(block) * np.arange(len(columns))
            self.addresses[index : index + len(columns)] = address_of(columns) + steps

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, rows: slice) -> "Frame":
        start, stop, _ = rows.indices(len(self))
        start, stop = self.start + start, self.start + stop
        return Frame(self.chunk, self.addresses, self.codes, start, stop, self.turned)

    def labels_of(self, index: int) -> Labels:
        return cast(Labels, self.chunk.columns[index][self.start : self.stop])

    def codes_of(self, index: int) -> Codes:
        return self.codes[index][self.start : self.stop]


@dataclass(frozen=True, eq=False)
class Window:
    reader: Reader
    levels: dict[int, tuple[str, ...]] | None
    """Of each category, by its index among the columns read. None keeps each chunk's own codes."""

    def pieces(self, log: ReadLog) -> Iterator[np.ndarray | Frame]:
        codes = None
        if self.levels is not None:
            codes = {j: {t: i for i, t in enumerate(texts)} for j, texts in self.levels.items()}
        for piece in self.reader.pieces(log):
            yield Frame.of(piece, codes) if isinstance(piece, Chunk) else piece
