"""One read at given coefficients: the deviance, its gradient, and perhaps its Hessian."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...data.batch import Batch
from ...data.dataset import Budget, ModelPass
from ...linalg.products import Products
from .design import Layout
from .deviance import Tally
from .hessians import GramHessian, Hessian
from .irls import WHOLE
from .likelihood import Outcomes

_SQUARES = 5


@dataclass(frozen=True, eq=False)
class NewtonSums:
    tally: Tally
    gradient: Floats
    """Of the log-likelihood at a dispersion of 1."""
    information: dict[str, Products]
    ranges: Floats
    """Of the columns, or zeros if they were not asked for."""

    def __add__(self, other: "NewtonSums") -> "NewtonSums":
        both = {kind: own + other.information[kind] for kind, own in self.information.items()}
        ranges = np.maximum(self.ranges, other.ranges)
        return NewtonSums(self.tally + other.tally, self.gradient + other.gradient, both, ranges)

    def __sizeof__(self) -> int:
        return self.gradient.nbytes + sum(each.matrix.nbytes for each in self.information.values())


@dataclass(frozen=True, eq=False)
class Newton(ModelPass[NewtonSums]):
    stage = "iterating"
    layout: Layout
    x: Floats
    move: Floats | None = None
    """The step that ended at x."""
    shares: tuple[float, ...] = WHOLE
    information: tuple[str, ...] = ("observed",)
    """Which of "observed" and "expected" to sum."""
    hessian: Callable[[Layout], Hessian] = GramHessian
    hessian_bytes: int = 0
    with_outcomes: bool = False
    with_ranges: bool = False

    def memory(self) -> int:
        return len(self.information) * _SQUARES * 8 * self.layout.unknowns**2 + self.hessian_bytes

    def compute(self, batches: Iterator[Batch], budget: Budget) -> NewtonSums:
        layout, (gradient, ranges) = self.layout, np.zeros((2, self.layout.unknowns))
        tally = Tally.blank(
            self.shares, Outcomes(layout.model.family) if self.with_outcomes else None
        )
        hessians = {kind: self.hessian(layout) for kind in self.information}
        for batch in batches:
            columns = layout.columns(batch)
            move = None if self.move is None else layout.times(columns, self.move)
            found = tally.add(batch, layout.times(columns, self.x), move)
            gradient += layout.gradient(columns, found.scores)
            for kind, hessian in hessians.items():
                hessian.add(columns, np.sqrt(getattr(found, kind)))
            if self.with_ranges:
                np.maximum(ranges, layout.ranges(columns), out=ranges)
        information = {kind: hessian.total() for kind, hessian in hessians.items()}
        return NewtonSums(tally, gradient, information, ranges)

    def merge(self, earlier: NewtonSums, later: NewtonSums, budget: Budget) -> NewtonSums:
        return earlier + later
