"""The first read, in waves: each is expanded about the estimate from those before it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Floats
from ...data.dataset import ModelRuns, most_task_rows
from ...sketching.blocks import Operator
from ...sketching.hessians import SketchedHessian
from ...sketching.waves import chunks_of, waves_of
from .derivatives import Newton
from .deviance import Tally
from .irls import damped_step
from .start import Start

_MIN_TASKS, _FEW_CHUNKS = 2, 8
_COMPRESSION = 64
"""A task sketches about this many rows into one."""
_SEGMENTS_PER_TASK = 2**32
_MAX_MOVE = 0.5
"""Of the linear predictor between waves, as a root mean square."""


@dataclass(frozen=True, eq=False)
class FirstRead:
    x: Floats
    hessian: Floats
    drift: float
    """How far the linear predictor is, on average, from where the Hessian was taken."""
    sketch_rows: float
    """The Hessian is as accurate as one from a single sketch of this many rows."""
    tally: Tally


def read_in_waves(
    start: Start, runs: ModelRuns, ridge: float, seed: int, operator: Operator | None
) -> FirstRead | None:
    """With an `operator`, the Hessians are sketched. None if a wave's sums were not finite."""
    layout, x, n = start.layout, start.x, runs.table.rows or 1
    waves, numbers = (
        _even(waves_of(chunks_of(runs.table), layout.unknowns, seed)),
        itertools.count(),
    )
    hessian, gradient = np.zeros_like(start.hessian), np.zeros_like(x)
    penalty = ridge * (np.arange(len(x)) >= layout.model.intercept)
    kind, read, tallies, points, squares = "expected" if operator else "observed", 0, [], [], 0.0
    runs.table.source.reads += 1
    for number, chunks in enumerate(waves, 1):
        each = Newton(layout, x, information=(kind,), with_outcomes=True)
        # A sketch's tasks decide its draws, so they must not depend on the workers.
        most = min(
            most_task_rows(runs.table), operator.sketch_rows * _COMPRESSION if operator else n
        )
        groups = [*_groups(chunks, most, _MIN_TASKS if operator else runs.threads)]
        shares = [(_sketching(each, operator, next(numbers)), group) for group in groups]
        stage = f"wave {number} of {len(waves)}"
        sums = runs.run_on(shares, layout.model, layout.unknowns, stage).value
        rows = [sum(map(len, group)) for group in groups]
        read, squares = read + sum(rows), squares + sum(own**2 for own in rows)
        hessian += sums.information[kind].matrix
        gradient += sums.gradient
        tallies.append(sums.tally)
        points.append((sum(rows) / n, x))
        # The sample steadies the early waves. Its rows are in them too, so it must then go.
        steadying = start.hessian * (number < len(waves))
        pull = start.prior * (x - start.null) + penalty * read / n * x + steadying @ (x - start.x)
        curvature = hessian + steadying + np.diag(start.prior + penalty * read / n)
        if (step := damped_step(curvature, gradient - pull)) is None:
            return None
        step *= _MAX_MOVE / max(_MAX_MOVE, _typical_move(step, hessian, start))
        x, gradient = x + step, gradient - hessian @ step
    drift = sum(share * _typical_move(x - at, hessian, start) for share, at in points)
    sketch_rows = operator.sketch_rows * n**2 / squares if operator else math.inf
    return FirstRead(x, hessian, drift, sketch_rows, sum(tallies[1:], tallies[0]))


def _typical_move(step: Floats, hessian: Floats, start: Start) -> float:
    """Of the linear predictor. With no intercept, the Hessian does not hold the total weight."""
    weight = (
        hessian[0, 0] if start.layout.model.intercept else np.max(hessian.diagonal() / start.sizes)
    )
    return math.sqrt(abs(step @ hessian @ step) / weight) if weight > 0 else 0.0


def _sketching(each: Newton, operator: Operator | None, task: int) -> Newton:
    if not operator:
        return each
    hessian = partial(SketchedHessian, operator, task * _SEGMENTS_PER_TASK)
    held = 8 * operator.width * (operator.block_rows + 2 * operator.sketch_rows)
    return replace(each, hessian=hessian, hessian_bytes=held)


def _even(waves: list[list[range]]) -> list[list[range]]:
    """A wave of a few chunks joins the next if it would leave one of two threads idle."""
    joined: list[list[range]] = []
    for wave in waves:
        if joined and len(joined[-1]) % 2 and len(joined[-1]) < _FEW_CHUNKS:
            wave = sorted(joined.pop() + wave, key=lambda chunk: chunk.start)
        joined.append(wave)
    return joined


def _groups(chunks: list[range], most_rows: int, least: int) -> Iterator[list[range]]:
    pieces = [c[top : top + most_rows] for c in chunks for top in range(0, len(c), most_rows)]
    count = math.ceil(sum(map(len, pieces)) / most_rows / least) * least
    edges = sorted({len(pieces) * i // count for i in range(count + 1)})
    return (pieces[a:b] for a, b in itertools.pairwise(edges))
