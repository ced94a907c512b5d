"""The Gram matrix of whitened columns and of residuals, from which a sketch is made exact."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..kernels.shifting import add_outer_product
from .dense import Arrays, DenseAccumulator, summed

_WHITENING_PANELS = 4
"""More panels skip more of a triangle's zeros, and give BLAS narrower products."""


@dataclass(frozen=True, eq=False)
class WhitenedGram(DenseAccumulator[Arrays]):
    """Sums the Gram matrix of [Z @ whitener, Z @ residual], and that of Z's last columns.

    With no whitener, Z stands for itself. The last columns are the outcomes and any ones, each
    times its `tail_scale`.
    """

    whitener: Floats | None
    residual: Floats
    tail_scale: Floats
    stage = "Gram matrix"

    def blank(self) -> Arrays:
        own = self.width if self.whitener is None else self.whitener.shape[1]
        return np.zeros((own + self.residual.shape[1],) * 2), np.zeros((len(self.tail_scale),) * 2)

    def add_rows(self, total: Arrays, rows: Floats) -> Arrays:
        gram, tail = total
        residuals, columns = rows @ self.residual, self._whitened(rows)
        own, last = columns.shape[1], rows[:, -len(self.tail_scale) :] * self.tail_scale
        gram[:own, :own] += columns.T @ columns
        gram[own:, :own] += residuals.T @ columns
        gram[own:, own:] += residuals.T @ residuals
        gram[:own, own:] = gram[own:, :own].T
        tail += last.T @ last
        return total

    def merge(self, earlier: Arrays, later: Arrays) -> Arrays:
        return summed(earlier, later)

    def _whitened(self, rows: Floats) -> Floats:
        """Multiply by a triangle whose first row was moved last, and skip most of its zeros.

        SciPy's triangular product would hold the GIL.
        """
        if (whitener := self.whitener) is None:
            return rows
        out = np.empty((len(rows), whitener.shape[1]))
        for panel, depth in self._panels:
            np.matmul(rows[:, :depth], whitener[:depth, panel], out=out[:, panel])
        if whitener[-1].any():
            add_outer_product(out, rows[:, -1].copy(), whitener[-1])
        return out

    @cached_property
    def _panels(self) -> list[tuple[slice, int]]:
        """Some runs of the whitener's columns, each with the rows down to its last nonzero."""
        assert self.whitener is not None
        edges = np.linspace(0, self.whitener.shape[1], _WHITENING_PANELS + 1).astype(int)
        panels = [slice(*pair) for pair in itertools.pairwise(edges)]
        used = (np.flatnonzero(self.whitener[:-1, panel].any(axis=1)) for panel in panels)
        return [(panel, 1 + rows.max(initial=0)) for panel, rows in zip(panels, used, strict=True)]
