"""The R factor of all the design's rows, by a tree of QR factorisations."""

import numpy as np

from ..arrays import Floats, Indices
from ..data.rows import RowStream
from ..engine.blas import one_blas_thread
from ..engine.layout import batch_memory, pass_batch_rows
from ..engine.passes import Pass
from ..linalg.matrices import quick_triangle
from .dense import dense_batches


class Triangle(Pass[Floats]):
    stage = "factoring"

    def compute(self, rows: RowStream) -> Floats:
        width = rows.encoder.width
        triangle = np.empty((0, width))
        for batch in dense_batches(rows, pass_batch_rows(width)):
            triangle = self.merge(triangle, batch)
        return triangle

    @staticmethod
    def merge(earlier: Floats, later: Floats) -> Floats:
        with one_blas_thread():
            return np.asarray(np.linalg.qr(np.vstack([earlier, later]), mode="r"))


class QuickTriangle(Pass[Floats]):
    """To about eight digits, and several times faster. Its columns come in the given order."""

    stage = "factoring"

    def __init__(self, order: Indices) -> None:
        self._order = order

    def compute(self, rows: RowStream) -> Floats:
        triangle = np.empty((0, len(self._order)))
        for batch in dense_batches(rows, 2 * pass_batch_rows(len(self._order))):
            triangle = self.merge(triangle, batch.take(self._order, axis=1))
        return triangle

    @staticmethod
    def merge(earlier: Floats, later: Floats) -> Floats:
        with one_blas_thread():
            return quick_triangle(np.vstack([earlier, later]) if len(earlier) else later)

    def memory(self, width: int) -> int:
        return 2 * batch_memory(width)
