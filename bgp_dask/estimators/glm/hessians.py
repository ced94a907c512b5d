"""Three ways to sum a GLM's Hessian XᵀWX, where W holds each row's information."""

from abc import ABC, abstractmethod

import numpy as np

from ...accumulators.gram_builder import GramBuilder
from ...arrays import Floats, Indices
from ...data.numbers import Numbers
from ...linalg.products import Products
from ...sketching.blocks import Operator
from ...sketching.sizes import ceil_power_of_two
from ...sketching.streaming import StreamingSketch
from .design import Design, DesignRows

_MIN_SKETCH_ROWS, _SKETCH_ROWS_PER_COLUMN, _POOL_SIZE = 2048, 4, 4
"""A larger sketch needs fewer gradient reads afterwards, and takes longer to multiply out."""


class Hessian(ABC):
    """The Hessian of one task's rows, while it is being summed."""

    def __init__(self, design: Design) -> None:
        self.design = design

    @abstractmethod
    def add(self, rows: DesignRows, scale: Floats) -> None:
        """Add some rows, each times its `scale`, which is the root of its information."""

    @abstractmethod
    def total(self) -> Products:
        """Return the Hessian, in the order of the unknowns."""

    def _order(self, dummies: list[slice]) -> Indices:
        """Return where each unknown is among [numbers, 1] and the dummies of every level."""
        design = self.design
        order = np.full(design.n_unknowns, len(design.number_places))
        order[design.number_places] = np.arange(len(design.number_places))
        for own, at in zip(design.dummy_places, dummies, strict=True):
            order[own] = np.arange(at.start + 1, at.stop)
        return order


class GramHessian(Hessian):
    """A Hessian summed as a Gram matrix, at a cost that hardly depends on the number of levels."""

    def __init__(self, design: Design, position: int) -> None:
        super().__init__(design)
        self._builder = GramBuilder(np.zeros(len(design.number_places)), len(design.dummy_places))
        self._builder.make_room([own.stop - own.start + 1 for own in design.dummy_places])

    def add(self, rows: DesignRows, scale: Floats) -> None:
        self._builder.add([Numbers([rows.numbers], len(scale))], scale, [*rows.codes])

    def total(self) -> Products:
        gram, dummies = self._builder.total().with_dummies()
        order = self._order(dummies)
        return Products(gram[np.ix_(order, order)], False)


class FactoredHessian(Hessian):
    """A Hessian kept as an R factor, which is slower but loses no digits. It needs dummies."""

    def __init__(self, design: Design, position: int) -> None:
        super().__init__(design)
        self._products = Products.blank(design.n_unknowns, by_qr=True)

    def add(self, rows: DesignRows, scale: Floats) -> None:
        ones = [scale] * self.design.spec.intercept
        self._products.add(np.column_stack([*ones, rows.numbers * scale[:, None]]))

    def total(self) -> Products:
        return self._products


class SketchedHessian(Hessian):
    """A Hessian estimated from a BGP sketch, which is faster if it is wide. It needs dummies."""

    def __init__(self, operator: Operator, design: Design, position: int) -> None:
        super().__init__(design)
        self._sketch = StreamingSketch(operator, position)

    def add(self, rows: DesignRows, scale: Floats) -> None:
        self._sketch.filler.add_rows(rows.numbers, scale)

    def total(self) -> Products:
        sketch = self._sketch.total().take(self._order([]), axis=1)
        return Products(sketch.T @ sketch, False)


def hessian_operator(design: Design, seed: int) -> Operator:
    """Return the sketch that a `SketchedHessian` of this design uses."""
    numbers = len(design.shift)
    m = max(_MIN_SKETCH_ROWS, ceil_power_of_two(_SKETCH_ROWS_PER_COLUMN * numbers))
    return Operator(seed, m, _POOL_SIZE, numbers + 1, m * _POOL_SIZE)
