"""One read in waves, with sketched Hessians and exact gradients."""

import itertools
from dataclasses import replace

import numpy as np

from ...accumulators.findings import finite_value, require_rows
from ...accumulators.triangle import QuickTriangle
from ...data.rows import too_large
from ...engine.layout import tasks_for
from ...engine.passes import run_pass
from ...engine.reduction import merged_partials
from ...linalg.matrices import in_safe_range, norms, product
from ...linalg.waves import WavePart, Waves
from ...sketching.admission import admit
from ...sketching.plans import Plan, threads_of
from ...sketching.waves import SKETCHES_PER_WAVE, chunks_of, sketch_wave, waves_of
from .base import Estimate, Problem, columns_of, finished, shifted
from .evaluation import total_norms


def by_waves(problem: Problem, sizes: Plan) -> Estimate | None:
    """None, after the first wave, if the values' squares would leave the range."""
    runner, seed = problem.runner, problem.seed
    plan = admit(sizes, problem.design, runner)
    problem = shifted(problem)
    design, columns = problem.design, columns_of(problem.design)
    first, *later = waves_of(chunks_of(design.sources[0]), len(columns.order), seed)
    stages = (f"wave {number} of {len(later) + 1}" for number in itertools.count(1))

    each = QuickTriangle(columns.order)
    shares = tasks_for(len(first), len(first), threads_of(plan))
    partitions = [design.stream(first[share.start : share.stop]) for share in shares]
    exact = run_pass(each, design, runner, partitions, next(stages))
    root = finite_value(exact)
    if not in_safe_range(norms(root)):
        return None
    waves, count, unknowns = Waves(columns, problem.options.ridge), design.n_rows, columns.unknowns
    nothing = np.zeros(columns.targets)
    part = WavePart(root, waves.estimate, waves.estimate, nothing, sum(map(len, first)) / count)
    waves.add(part, product(part.features.T, part.features))
    tail = root[:, np.r_[unknowns : len(root), : int(columns.intercept)]]
    total = replace(exact, value=tail.T @ tail)

    for number, chunks in enumerate(later):
        waves.step()
        residual = np.vstack([-waves.estimate, np.eye(columns.targets)])[np.argsort(columns.order)]
        parts = sketch_wave(
            design, plan, seed, number, chunks, residual, columns.order, runner, next(stages)
        )
        for i, read in enumerate(parts):
            root, gram, gradient, squares, tail = read.value
            if not all(np.isfinite(values).all() for values in read.value):
                raise too_large()
            share = sum(map(len, chunks[i::SKETCHES_PER_WAVE])) / count
            gradient = gradient[columns.order[:unknowns]]
            known = WavePart(root, waves.estimate, gradient, squares, share, plan.sketch_rows)
            waves.add(known, gram[:unknowns, :unknowns])
            total = merged_partials(total, read.with_value(tail))
    require_rows(total, design, runner)
    solution, triangle = waves.solved(total.kept, plan.pool_size, total_norms(total.value, columns))
    return finished(problem, plan, replace(total, value=triangle), solution)
