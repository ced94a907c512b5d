"""Making a sketch that is kept, either in one go or with checkpoints from which it can resume."""

import json
import operator
import time
import uuid
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from ...accumulators.sample import typical_values
from ...arrays import Floats
from ...data.batch import require_no_overflow
from ...data.batching import NO_VALUE, RowCounts
from ...data.reads import Total, read
from ...engine.runner import Progress
from ...errors import InputError, warn
from ...estimators.least_squares.gram import pilot_rows
from ...formula.spec import Spec
from ...messages import setting
from ...sketching.blocks import Operator, block_shares
from ...sketching.plans import Plan, layout_of, result_shape, threads_of
from ...sketching.streaming import StreamingAccumulator
from ...storage.sketch_state import CheckpointProgress, SeededRun, SketchState
from ...storage.sketch_store import SketchStore
from ...storage.sketch_v1 import encode
from .exact import read_r_factor, stacked
from .new_rows import NewRows

_FIRST_WAVE_DIVISOR = 16
"""The first wave aims at no more than the rows divided by this, so a checkpoint comes early."""
_PILOTS_PER_SEGMENT = 16
"""An exact sketch's segment is this many times the pilot sample, which each wave fits afresh.

Larger segments spend less of the time on pilots, and make checkpoints rarer.
"""
_MIN_WAVE_SECONDS = 30
"""Longer waves spend less time on checkpoints, and lose more work in a crash."""
_MUST_MATCH = {  # the stored keys that a checkpoint must agree on, and what a user calls each
    "encoding": "columns or levels",
    "intercept": "intercept",
    "single_target": "targets",
    "missing": "missing",
    "constants": "rule or constants",
    "delta": "delta",
    "sources": "source or its options",
    "absorbed": "source's contents",
}


def blank_state(spec: Spec, plan: Plan, seed: int, **origin: Any) -> SketchState:
    """Return the sketch of no rows, with no shift."""
    return SketchState(
        values=np.broadcast_to(0.0, result_shape(plan)),
        shift=np.zeros(spec.n_features + spec.n_outcomes),
        encoding=spec.encoding,
        intercept=plan.intercept,
        single_target=spec.single_outcome,
        missing=spec.missing,
        n_rows=0,
        n_dropped=0,
        constants=list(plan.constants) if plan.constants else None,
        delta=plan.delta,
        runs=(run_of(plan, seed),),
        **origin,
    )


def run_of(plan: Plan, seed: int) -> SeededRun:
    """Return the record of the draws that a plan makes from a seed."""
    if plan.exact:
        return SeededRun(seed, "gram", 0, 0, uuid.uuid4().hex)
    return SeededRun(seed, plan.method, plan.segments, plan.sketch_rows * plan.pool_size)


def filled(state: SketchState, total: Total[Floats]) -> SketchState:
    """Return the state with a read's compressed rows, and their counts, in place of its own."""
    dropped = sum(total.counts.dropped.values())
    return replace(
        state, values=require_no_overflow(total.value), n_rows=total.kept, n_dropped=dropped
    )


def make_state(
    blank: SketchState,
    rows: NewRows,
    plan: Plan,
    store: SketchStore | None,
    *,
    overwrite: bool,
    seed_given: bool,
) -> SketchState:
    """Sketch all the rows. A store gets the result, and any checkpoints on the way."""
    state = _to_resume(blank, store, overwrite, seed_given) if store else None
    if state is None:
        state = replace(blank, shift=rows.data.run(typical_values(*rows)))
    absent_earlier = state.unfinished.absent_chunks if state.unfinished else 0
    # Data with no path cannot be recognised after a restart.
    if store and plan.method != "butterfly" and state.sources:
        total = _with_checkpoints(state, rows, plan, store)
    else:
        total = rows.compressed(state.shift, plan, state.runs[0].seed)
    total.counts.require_rows()
    state = replace(filled(state, total), unfinished=None)
    if store:
        store.write(state)
    rows.data.warn_of_absent_chunks(absent_earlier)
    return state


def _with_checkpoints(
    state: SketchState, new_rows: NewRows, plan: Plan, store: SketchStore
) -> Total[Floats]:
    """Sketch the rows in waves of whole segments, and store a checkpoint between each two.

    The waves double in size until one takes `_MIN_WAVE_SECONDS`.
    """
    data, spec = new_rows
    threads = threads_of(plan)
    n, report = data.count(), data.runner.progress
    done = state.unfinished or CheckpointProgress(0, n, 0)
    total = Total(state.values, RowCounts(state.n_rows, Counter({NO_VALUE: state.n_dropped})))
    if plan.exact:
        segment = _PILOTS_PER_SEGMENT * pilot_rows(spec.width)
    else:
        segment = plan.sketch_rows * plan.pool_size
    wanted = min(n // _FIRST_WAVE_DIVISOR, threads * layout_of(plan).task_rows)
    wave = segment * threads * max(1, wanted // (segment * threads))
    start = done.rows_done
    while True:
        rows, began = range(start, min(start + wave, n)), time.monotonic()
        if report:
            data.runner.progress = _scaled(report, rows, n, segment)
        if plan.exact:
            some = data.within(rows)
            total = total.merged(some.run(read_r_factor(some, spec, state.shift)), stacked)
        else:
            sketch = StreamingAccumulator(spec, state.shift, Operator.of(plan, state.runs[0].seed))
            more = data.run(read(sketch, shares=block_shares(plan, rows), is_last=True))
            with np.errstate(over="ignore", invalid="ignore"):  # `filled` reports it
                total = total.merged(more, operator.add)
        if rows.stop == n:
            return total
        progress = CheckpointProgress(rows.stop, n, done.absent_chunks + len(data.absent))
        store.write(replace(filled(state, total), unfinished=progress))
        start = rows.stop
        if time.monotonic() - began < _MIN_WAVE_SECONDS:
            wave *= 2


def _scaled(report: Progress, rows: range, n_rows: int, segment: int) -> Progress:
    """Return a progress callback that shows all the waves as one bar, which counts segments."""

    def scaled(stage: str, done: int, total: int) -> None:
        reached = rows.start + len(rows) * done // total
        report(stage, -(-reached // segment), -(-n_rows // segment))

    return scaled


def _to_resume(
    blank: SketchState, store: SketchStore, overwrite: bool, seed_given: bool
) -> SketchState | None:
    """Return the store's checkpoint, if it has one and it is of the same run."""
    if not store.holds("checkpoint"):
        return None
    try:
        saved = store.read("checkpoint")
        if changed := _differences(saved, blank, seed_given):
            raise InputError(
                f"{store.place} holds an unfinished sketch, but these have changed since: "
                f"{', '.join(changed)}. Repeat the original command to carry on, or start afresh "
                "with " + setting("overwrite", True) + "."
            )
    except InputError:
        if not overwrite:
            raise
        warn(f"Starting afresh: the checkpoint at {store.place} is damaged or of another run.")
        return None
    return saved


def _differences(saved: SketchState, wanted: SketchState, seed_given: bool) -> list[str]:
    """Name what differs between two states. They are compared as they would be stored."""
    old, new = (json.loads(json.dumps(encode(state))) for state in (saved, wanted))
    changed = [label for key, label in _MUST_MATCH.items() if old[key] != new[key]]
    (old_run,), (new_run,) = saved.runs, wanted.runs
    if seed_given and old_run.seed != new_run.seed:
        changed.append("seed")
    old_run = replace(old_run, seed=new_run.seed, identity=new_run.identity)
    if saved.values.shape != wanted.values.shape or old_run != new_run:
        changed.append("method or sizes")
    return changed
