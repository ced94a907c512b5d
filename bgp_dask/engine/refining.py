"""The passes that refinement asks for. `solver.Passes` says what each computes."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import RunError
from ..planner import Plan
from ..planner.layout import pass_batch_rows
from ..sources import Design, RowStream
from ..sources.matrix import PIECE_BYTES
from ..sources.rows import Floats, too_large
from ..transform.precise import PreciseGradient, two_sum
from ..transform.shifting import add_outer_product
from .blas import one_blas_thread
from .local import stop_if_cancelled
from .passes import dense_batches
from .reduction import Combine, Partial, row_streams, run_reduction
from .runner import Runner

Arrays = tuple[Floats, ...]
_WHITENING_PANELS = 4


class DataPasses:
    """Runs passes over a design, counts them, and checks that each sees the rows the first saw."""

    def __init__(
        self, design: Design, plan: Plan, runner: Runner, first: Partial, column_norms: Floats
    ) -> None:
        self._design, self._plan, self._runner, self._first = design, plan, runner, first
        # Rounding can differ by this much between two orders of summation.
        ulps = 1024 + min(first.kept, 2**25) / 4
        self._slack = np.finfo(np.float64).eps * ulps * np.sqrt(first.kept) * column_norms
        self.count = 1

    def gradient(self, residual: Floats, tail_scale: Floats) -> tuple[Floats, Floats, Floats]:
        return self._run("gradient", _gradient, (residual, tail_scale), _added)

    def precise_gradient(self, residual: Floats) -> tuple[Floats, Floats]:
        high, low, squares = self._run("gradient", _precise_gradient, (residual,), _added_precisely)
        return high + low, squares

    def gram(
        self, whitener: Floats | None, residual: Floats, tail_scale: Floats
    ) -> tuple[Floats, Floats]:
        return self._run("Gram matrix", _gram, (whitener, residual, tail_scale), _added)

    def robust_variances(self, influence: Floats, residual: Floats) -> Floats:
        return self._run("robust errors", _robust_variances, (influence, residual), _added)[0]

    def _run(self, what: str, task: Callable[..., Any], given: Any, combine: Combine) -> Any:
        self.count += 1
        calls = [(_one_task, task, stream) for stream in row_streams(self._design, self._plan)]
        stage = f"pass {self.count}: {what}"
        total = run_reduction(self._runner, stage, calls, self._design, combine, given)
        first = self._first
        same_rows = (total.kept, total.absent) == (first.kept, first.absent)
        if not same_rows or (np.abs(total.sums - first.sums) > self._slack).any():
            raise RunError(
                f"The data changed between the first pass and pass {self.count}. Fit it again when "
                "nothing is writing to it, and persist a Dask array that differs each time it runs."
            )
        if not all(np.isfinite(part).all() for part in total.value):
            raise too_large()
        return total.value


def _one_task(task: Callable[..., Arrays], stream: RowStream, given: Any) -> Partial:
    sums = np.zeros(stream.recipe.width)
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        return Partial.after(stream, task(stream, sums, *given), sums)


def _added(left: Arrays, right: Arrays) -> Arrays:
    return tuple(map(np.add, left, right))


def _added_precisely(left: Arrays, right: Arrays) -> Arrays:
    high, carry = two_sum(left[0], right[0])
    return high, left[1] + right[1] + carry, left[2] + right[2]


def _tail(rows: Floats, scale: Floats) -> Floats:
    scaled = rows[:, -len(scale) :] * scale
    return scaled.T @ scaled


def _gradient(stream: RowStream, sums: Floats, residual: Floats, tail_scale: Floats) -> Arrays:
    gradient, squares = np.zeros(residual.shape[::-1]), np.zeros(residual.shape[1])
    tail = np.zeros((len(tail_scale),) * 2)
    for rows in dense_batches(stream, max(32, PIECE_BYTES // (8 * len(sums))), sums):
        residuals = rows @ residual
        gradient += residuals.T @ rows
        squares += np.einsum("ij,ij->j", residuals, residuals)
        tail += _tail(rows, tail_scale)
    return gradient.T, squares, tail


def _precise_gradient(stream: RowStream, sums: Floats, residual: Floats) -> Arrays:
    total = PreciseGradient(residual)
    for batch in stream.batches(stream.stop - stream.position):
        stop_if_cancelled()
        _, values, shifts = zip(*batch.columns(), strict=True)
        total.add(values[0], np.hstack(values[1:]), batch.scale, np.concatenate(shifts), sums)
        batch.require_finite(sums)
    return total.total()


def _gram(
    stream: RowStream, sums: Floats, whitener: Floats | None, residual: Floats, tail_scale: Floats
) -> Arrays:
    own = len(sums) if whitener is None else whitener.shape[1]
    gram, tail = np.zeros((own + residual.shape[1],) * 2), np.zeros((len(tail_scale),) * 2)
    height, square = pass_batch_rows(len(sums)), np.empty((own, own))
    whiten = None if whitener is None else _Whitening(whitener, height)
    for rows in dense_batches(stream, height, sums):
        residuals, columns = rows @ residual, whiten(rows) if whiten else rows
        gram[:own, :own] += np.matmul(columns.T, columns, out=square)
        gram[own:, :own] += residuals.T @ columns
        gram[own:, own:] += residuals.T @ residuals
        tail += _tail(rows, tail_scale)
    gram[:own, own:] = gram[own:, :own].T
    return gram, tail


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


def _robust_variances(
    stream: RowStream, sums: Floats, influence: Floats, residual: Floats
) -> Arrays:
    variances = np.zeros((influence.shape[1], residual.shape[1]))
    for rows in dense_batches(stream, pass_batch_rows(len(sums)), sums):
        pull = rows @ influence
        variances += np.square(pull, out=pull).T @ np.square(rows @ residual)
    return (variances,)
