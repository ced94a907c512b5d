"""The R factor of all the rows, by a tree of QR factorisations."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..engine.blas import one_blas_thread
from ..engine.layout import dense_rows
from ..linalg.matrices import fast_r_factor
from .dense import DenseAccumulator


class Triangle(DenseAccumulator[Floats]):
    """Finds the R factor of the rows Z, and loses no digits."""

    stage = "factoring"

    def blank(self) -> Floats:
        return np.empty((0, self.width))

    def add_rows(self, total: Floats, rows: Floats) -> Floats:
        return self.merge(total, rows)

    def merge(self, earlier: Floats, later: Floats) -> Floats:
        with one_blas_thread():
            return np.asarray(np.linalg.qr(np.vstack([earlier, later]), mode="r"))


@dataclass(frozen=True, eq=False)
class QuickTriangle(Triangle):
    """Finds the R factor of Z[:, order] to about eight digits, several times as fast."""

    order: Indices

    @property
    def height(self) -> int:
        return 2 * dense_rows(self.width)

    def add_rows(self, total: Floats, rows: Floats) -> Floats:
        return self.merge(total, rows.take(self.order, axis=1))

    def merge(self, earlier: Floats, later: Floats) -> Floats:
        with one_blas_thread():
            return fast_r_factor(np.vstack([earlier, later]) if len(earlier) else later)
