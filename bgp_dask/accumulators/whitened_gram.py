"""The Gram matrix of the design's whitened columns and of the residuals."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.rows import RowStream
from ..engine.layout import pass_batch_rows
from ..kernels.shifting import add_outer_product
from .dense import Arrays, Summing, dense_batches

_WHITENING_PANELS = 4


@dataclass(frozen=True, eq=False)
class WhitenedGram(Summing):
    stage = "Gram matrix"
    whitener: Floats | None
    residual: Floats
    tail_scale: Floats

    def compute(self, rows: RowStream) -> Arrays:
        width, targets = self.residual.shape
        own = width if self.whitener is None else self.whitener.shape[1]
        gram, tail = np.zeros((own + targets,) * 2), np.zeros((len(self.tail_scale),) * 2)
        height, square = pass_batch_rows(width), np.empty((own, own))
        whiten = None if self.whitener is None else _Whitening(self.whitener, height)
        for batch in dense_batches(rows, height):
            residuals, columns = batch @ self.residual, whiten(batch) if whiten else batch
            gram[:own, :own] += np.matmul(columns.T, columns, out=square)
            gram[own:, :own] += residuals.T @ columns
            gram[own:, own:] += residuals.T @ residuals
            tail += _tail_gram(batch, self.tail_scale)
        gram[:own, own:] = gram[own:, :own].T
        return gram, tail


def _tail_gram(rows: Floats, scale: Floats) -> Floats:
    """Of the last columns, each times its scale."""
    scaled = rows[:, -len(scale) :] * scale
    return scaled.T @ scaled


class _Whitening:
    """rows @ whitener, skipping most of the zeros of a triangle whose first row was moved last.

    SciPy's triangular product would hold the GIL.
    """

    def __init__(self, whitener: Floats, height: int) -> None:
        self._whitener, self._out = whitener, np.empty((height, whitener.shape[1]))
        edges = np.linspace(0, whitener.shape[1], _WHITENING_PANELS + 1).astype(int)
        self._panels = [
            (
                slice(left, right),
                1 + np.flatnonzero(whitener[:-1, left:right].any(axis=1)).max(initial=0),
            )
            for left, right in itertools.pairwise(edges)
        ]

    def __call__(self, rows: Floats) -> Floats:
        out = self._out[: len(rows)]
        for panel, depth in self._panels:
            np.matmul(rows[:, :depth], self._whitener[:depth, panel], out=out[:, panel])
        if self._whitener[-1].any():
            add_outer_product(out, rows[:, -1].copy(), self._whitener[-1])
        return out
