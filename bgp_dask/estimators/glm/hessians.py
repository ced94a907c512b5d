"""Ways to sum the products of a layout's columns, with a weight for each row."""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from ...accumulators.gram import MAX_TILED_WIDTH, blas_rows
from ...arrays import Floats
from ...kernels.gram import TiledGram, add_by_level, add_pairs
from ...kernels.shifting import shift_rows
from ...linalg.products import Products
from .design import Columns, Layout


class Hessian(ABC):
    def __init__(self, layout: Layout) -> None:
        self.layout, self.width = layout, len(layout.numbers) + 1

    @abstractmethod
    def add(self, columns: Columns, scale: Floats) -> None:
        """`scale` is the root of the weights."""

    @abstractmethod
    def total(self) -> Products:
        """In the order of the unknowns."""

    def _placed(self, gram: Floats) -> Floats:
        """From the products of [numbers, ones]."""
        places = np.r_[self.layout.numbers, [0] * self.layout.model.intercept].astype(np.intp)
        whole = np.zeros((self.layout.unknowns,) * 2)
        whole[np.ix_(places, places)] = gram[: len(places), : len(places)]
        return whole


class GramHessian(Hessian):
    """Its cost hardly depends on the number of levels."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        width, sizes = self.width, [own.stop - own.start + 1 for own in layout.categories]
        self._starts = np.array([0, *itertools.accumulate(sizes)], np.int32)
        self._by_level = np.zeros((self._starts[-1], width + 1))
        pairs = itertools.combinations(range(len(sizes)), 2)
        self._pairs = {(a, b): np.zeros((sizes[a], sizes[b])) for a, b in pairs}
        self._zeros, self._sums, self._filled = np.zeros(width - 1), np.zeros(width), 0
        self._tiled = None
        if width <= MAX_TILED_WIDTH:
            self._tiled = TiledGram(self._zeros, np.empty(0, np.intp), np.empty((0, width)))
        self._buffer = np.empty((0 if self._tiled else blas_rows(width), width))
        self._gram = self._tiled.gram if self._tiled else np.zeros((width, width))

    def add(self, columns: Columns, scale: Floats) -> None:
        numbers, codes = columns.numbers, columns.codes + self._starts[:-1, None]
        for (a, b), table in self._pairs.items():
            add_pairs(columns.codes[a], columns.codes[b], scale, table)
        if self._tiled:
            down, across = numbers.strides
            addresses = numbers.ctypes.data + across * np.arange(numbers.shape[1])
            steps = np.full(len(addresses), down // 8)
            self._tiled.add(addresses, steps, scale, self._sums, codes, self._by_level)
            return
        top = 0
        while top < len(scale):
            some = slice(top, min(len(scale), top + len(self._buffer) - self._filled))
            rows = self._buffer[self._filled :][: some.stop - top]
            shift_rows(numbers[some], scale[some], self._zeros, rows, 0, self._sums[:-1])
            rows[:, -1] = scale[some]
            add_by_level(rows, np.ascontiguousarray(codes[:, some]), self._by_level)
            top, self._filled = some.stop, self._filled + len(rows)
            if self._filled == len(self._buffer):
                self._multiply()

    def total(self) -> Products:
        self._multiply()
        layout, whole = self.layout, self._placed(self._gram)
        for own, start in zip(layout.categories, self._starts, strict=False):
            table = self._by_level[start + 1 :][: own.stop - own.start]
            whole[own, own] = np.diag(table[:, -2])
            whole[own, layout.numbers], whole[layout.numbers, own] = table[:, :-2], table[:, :-2].T
            if layout.model.intercept:
                whole[own, 0] = whole[0, own] = table[:, -2]
        for (a, b), table in self._pairs.items():
            first, second = layout.categories[a], layout.categories[b]
            whole[first, second], whole[second, first] = table[1:, 1:], table[1:, 1:].T
        return Products(whole, False)

    def _multiply(self) -> None:
        rows, self._filled = self._buffer[: self._filled], 0
        self._gram += rows.T @ rows


class FactoredHessian(Hessian):
    """Several times slower, but it loses no digits. Its layout has no codes."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._products = Products.blank(layout.unknowns, by_qr=True)

    def add(self, columns: Columns, scale: Floats) -> None:
        ones = [scale] * self.layout.model.intercept
        self._products.add(np.column_stack([*ones, columns.numbers * scale[:, None]]))

    def total(self) -> Products:
        return self._products
