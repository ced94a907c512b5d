"""The base of accumulators that gather rows into tall matrices, for BLAS or LAPACK."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..engine.layout import dense_memory, dense_rows
from ..formula.spec import Spec
from ..kernels.shifting import shift_rows

T = TypeVar("T")
Arrays = tuple[Floats, ...]


def summed(earlier: Arrays, later: Arrays) -> Arrays:
    """Add two tuples of arrays, each to its counterpart."""
    return tuple(map(np.add, earlier, later))


@dataclass(eq=False)
class _Buffer(Generic[T]):
    """One task's total so far, and the rows that are waiting to be added to it."""

    total: T
    rows: Floats
    column_sums: Floats
    filled: int = 0


@dataclass(frozen=True, eq=False)
class DenseAccumulator(Accumulator[_Buffer[T], T]):
    """Gathers the rows Z = scale·[X − shift, outcomes − shift, 1] into tall arrays for `add_rows`.

    The ones are there only if the spec has an intercept.
    """

    spec: Spec
    shift: Floats
    in_place = True

    @abstractmethod
    def blank(self) -> T:
        """Return the total of no rows."""

    @abstractmethod
    def add_rows(self, total: T, rows: Floats) -> T:
        """Return the total with these rows of Z added. It may change `total`."""

    @property
    def width(self) -> int:
        return self.spec.width

    @property
    def height(self) -> int:
        """How many rows `add_rows` is given at once."""
        return dense_rows(self.width)

    def memory(self) -> int:
        return dense_memory(self.width) * self.height // dense_rows(self.width)

    def start(self, position: int) -> _Buffer[T]:
        return _Buffer(self.blank(), np.empty((self.height, self.width)), np.zeros(self.width))

    def add(self, state: _Buffer[T], batch: Batch) -> None:
        split, stop, sums = self.spec.n_features, len(self.shift), state.column_sums
        for x, y, scale in batch.dense_pieces():
            while len(scale):
                out = state.rows[state.filled :][: len(scale)]
                some, rest = slice(len(out)), slice(len(out), None)
                shift_rows(x[some], scale[some], self.shift[:split], out, 0, sums[:split])
                shift_rows(y[some], scale[some], self.shift[split:], out, split, sums[split:stop])
                out[:, stop:] = scale[some, None]
                batch.require_finite(sums)
                x, y, scale, state.filled = x[rest], y[rest], scale[rest], state.filled + len(out)
                if state.filled == len(state.rows):
                    self.finish(state)

    def finish(self, state: _Buffer[T]) -> T:
        if state.filled:
            state.total, state.filled = self.add_rows(state.total, state.rows[: state.filled]), 0
        return state.total
