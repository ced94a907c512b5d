"""A GLM's first read of all the rows, which comes in waves that grow.

Each wave's derivatives are taken at the estimate from the waves before it. So one read ends nearly
at the optimum, where plain Newton steps would take several.

Wave j gives a gradient gⱼ and a Hessian Hⱼ at its own θⱼ. They are carried to any other θ as
g(θ) ≈ Σ [gⱼ − Hⱼ(θ − θⱼ)], and the next wave is read where that, less a weak pull, is zero.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Floats
from ...data.dataset import Dataset
from ...data.partitions import chunks_of, max_task_rows
from ...data.reads import Share, Steps, read
from ...sketching.blocks import Operator
from ...sketching.waves import SEGMENTS_PER_SKETCH, waves_of
from .derivatives import Derivatives
from .deviance import DevianceSums
from .hessians import SketchedHessian
from .irls import damped_step
from .start import Start

_MIN_SKETCH_TASKS = 2
"""A wave's sketches come in multiples of this, whatever the workers, so that a seed fixes them."""
_FEW_CHUNKS = 8
"""With fewer chunks than this in a wave, an odd one out would take a large part of its time."""
_COMPRESSION = 64
"""A task sketches about this many rows into one. More is faster, and less accurate."""
_MAX_TYPICAL_MOVE = 0.5
"""The most that η may move between two waves, as a root mean square over the rows."""


@dataclass(frozen=True, eq=False)
class FirstRead:
    """The estimate after the last wave, and what the waves summed."""

    theta: Floats
    hessian: Floats
    drift: float
    """How far η is, on average, from where the Hessian was taken."""
    sketch_rows: float
    """The rows of a single sketch that would be as accurate as this Hessian."""
    deviance: DevianceSums


def read_in_waves(
    data: Dataset, start: Start, ridge: float, seed: int, operator: Operator | None
) -> Steps[FirstRead | None]:
    """Read all the rows once, and take a Newton step after each wave.

    With an `operator`, the Hessians are sketched. Return None if a wave's sums were not finite.
    """
    design = replace(start.design, with_codes=not operator)
    theta, n, tasks = start.theta, data.count(), itertools.count()
    waves = _without_short_odd_waves(waves_of(chunks_of(data.table), design.n_unknowns, seed))
    kind = "expected" if operator else "observed"
    derivatives = Derivatives(design, theta, information=(kind,), with_outcomes=True)
    most, least, stride = max_task_rows(data.table), data.threads, 0
    if operator:  # a sketch's tasks decide its draws, so they must not depend on the workers
        held = 8 * operator.width * (operator.block_rows + 2 * operator.sketch_rows)
        sketched = partial(SketchedHessian, operator)
        derivatives = replace(derivatives, hessian=sketched, hessian_bytes=held)
        most, least = min(most, operator.sketch_rows * _COMPRESSION), _MIN_SKETCH_TASKS
        stride = SEGMENTS_PER_SKETCH * operator.segment_rows
    data.require_memory(derivatives)
    hessian, gradient = np.zeros_like(start.hessian), np.zeros_like(theta)
    penalty = ridge * (np.arange(len(theta)) >= design.spec.intercept)
    done, deviances, points, squared_rows = 0, [], [], 0.0
    for number, chunks in enumerate(waves, 1):
        shares = [
            Share(group, next(tasks) * stride) for group in _groups(chunks, min(most, n), least)
        ]
        stage = f"wave {number} of {len(waves)}"
        total = yield from read(replace(derivatives, theta=theta), shares=shares, stage=stage)
        sums = total.value
        rows = [sum(map(len, share.spans)) for share in shares]
        done, squared_rows = done + sum(rows), squared_rows + sum(own**2 for own in rows)
        hessian += sums.hessians[kind].matrix
        gradient += sums.gradient
        deviances.append(sums.deviance)
        points.append((sum(rows) / n, theta))
        # The sample steadies the early waves. Its rows are in them too, so it must then go.
        steadying = start.hessian if number < len(waves) else np.zeros_like(hessian)
        pull = (
            start.prior * (theta - start.intercept_only)
            + penalty * done / n * theta
            + steadying @ (theta - start.theta)
        )
        curvature = hessian + steadying + np.diag(start.prior + penalty * done / n)
        if (step := damped_step(curvature, gradient - pull)) is None:
            return None
        step *= _MAX_TYPICAL_MOVE / max(_MAX_TYPICAL_MOVE, _typical_move(step, hessian, start))
        theta, gradient = theta + step, gradient - hessian @ step
    drift = sum(share * _typical_move(theta - at, hessian, start) for share, at in points)
    sketch_rows = operator.sketch_rows * n**2 / squared_rows if operator else math.inf
    return FirstRead(theta, hessian, drift, sketch_rows, sum(deviances[1:], deviances[0]))


def _typical_move(step: Floats, hessian: Floats, start: Start) -> float:
    """Return the root mean square of a step's change in η, with the Hessian's weights."""
    weight = hessian[0, 0]
    if not start.design.spec.intercept:  # no column of ones then holds the total weight
        weight = np.max(hessian.diagonal() / start.mean_squares)
    return math.sqrt(abs(step @ hessian @ step) / weight) if weight > 0 else 0.0


def _without_short_odd_waves(waves: list[list[range]]) -> list[list[range]]:
    """Join each wave that has a small, odd number of chunks to the next, to keep threads busy.

    It assumes two threads, since the waves must not depend on the workers that there really are.
    """
    joined: list[list[range]] = []
    for wave in waves:
        if joined and len(joined[-1]) % 2 and len(joined[-1]) < _FEW_CHUNKS:
            wave = sorted(joined.pop() + wave, key=lambda chunk: chunk.start)
        joined.append(wave)
    return joined


def _groups(chunks: list[range], max_rows: int, multiple: int) -> Iterator[list[range]]:
    """Share a wave's chunks evenly among tasks, whose number is a multiple of `multiple`."""
    pieces = [c[top : top + max_rows] for c in chunks for top in range(0, len(c), max_rows)]
    count = math.ceil(sum(map(len, pieces)) / max_rows / multiple) * multiple
    edges = sorted({len(pieces) * i // count for i in range(count + 1)})
    return (pieces[a:b] for a, b in itertools.pairwise(edges))
