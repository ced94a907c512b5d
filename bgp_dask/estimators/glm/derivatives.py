"""One read at given coefficients, for the deviance and the log-likelihood's derivatives.

The deviance is a constant less twice the log-likelihood, so it falls along this gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...data.accumulator import Accumulator
from ...data.batch import Batch
from ...formula.spec import Spec
from ...linalg.products import Products
from .design import Design
from .deviance import WHOLE_MOVE, DevianceSums
from .hessians import GramHessian, Hessian
from .likelihood import SaturatedLikelihood

_HESSIAN_COPIES = 5
"""A task holds about this many square matrices for each Hessian that it sums."""


@dataclass(eq=False)
class DerivativeSums:
    """All that a Newton step needs to know of the rows."""

    deviance: DevianceSums
    gradient: Floats
    """The gradient of the log-likelihood at a dispersion of 1, which is Xᵀ·scores."""
    hessians: dict[str, Products]
    """XᵀWX for each kind of information W that was asked for."""
    max_sizes: Floats
    """The largest absolute value in each column, or zeros if that was not asked for."""

    def __add__(self, other: "DerivativeSums") -> "DerivativeSums":
        return DerivativeSums(
            self.deviance + other.deviance,
            self.gradient + other.gradient,
            {kind: own + other.hessians[kind] for kind, own in self.hessians.items()},
            np.maximum(self.max_sizes, other.max_sizes),
        )


_State = tuple[DerivativeSums, dict[str, Hessian]]


@dataclass(frozen=True, eq=False)
class Derivatives(Accumulator[_State, DerivativeSums]):
    """Sums the derivatives of a GLM's log-likelihood at the unknowns theta."""

    design: Design
    theta: Floats
    move: Floats | None = None
    """The change in the unknowns that ended at theta."""
    fractions: tuple[float, ...] = WHOLE_MOVE
    information: tuple[str, ...] = ("observed",)
    """Which Hessians to sum, of "observed" and "expected"."""
    hessian: Callable[[Design, int], Hessian] = GramHessian
    hessian_bytes: int = 0
    """The memory that each `hessian` takes in a task, besides its square matrices."""
    with_outcomes: bool = False
    with_max_sizes: bool = False
    stage = "iterating"

    @property
    def spec(self) -> Spec:  # type: ignore[override]
        return self.design.spec

    @property
    def width(self) -> int:
        return len(self.design.number_places) + len(self.design.dummy_places) + 1

    def memory(self) -> int:
        squares = len(self.information) * _HESSIAN_COPIES
        return squares * 8 * self.design.n_unknowns**2 + self.hessian_bytes

    def start(self, position: int) -> _State:
        outcomes = SaturatedLikelihood(self.spec.family) if self.with_outcomes else None
        gradient, max_sizes = np.zeros((2, self.design.n_unknowns))
        sums = DerivativeSums(DevianceSums.blank(self.fractions, outcomes), gradient, {}, max_sizes)
        return sums, {kind: self.hessian(self.design, position) for kind in self.information}

    def add(self, state: _State, batch: Batch) -> None:
        sums, hessians = state
        design, rows = self.design, self.design.rows_of(batch)
        move = None if self.move is None else design.times(rows, self.move)
        found = sums.deviance.add(batch, design.times(rows, self.theta), move)
        sums.gradient += design.transpose_times(rows, found.scores)
        for kind, hessian in hessians.items():
            hessian.add(rows, np.sqrt(getattr(found, kind)))
        if self.with_max_sizes:
            np.maximum(sums.max_sizes, design.max_sizes(rows), out=sums.max_sizes)

    def finish(self, state: _State) -> DerivativeSums:
        sums, hessians = state
        sums.hessians = {kind: hessian.total() for kind, hessian in hessians.items()}
        return sums
