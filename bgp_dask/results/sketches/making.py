"""From a design to a state, in one go or with checkpoints."""

import json
import time
import uuid
from dataclasses import replace
from typing import Any

import numpy as np

from ...accumulators.findings import finite_value, require_rows, warn_of_absent_chunks
from ...accumulators.medians import typical_values
from ...data.design import Design
from ...engine.reduction import Partial, merged_partials
from ...engine.runner import Progress, Runner
from ...errors import InputError, warn
from ...estimators.least_squares.gram import pilot_rows
from ...sketching.graphs import make_sketch, sketch_segments
from ...sketching.plans import Plan, pace_of, result_shape
from ...storage.sketch_state import SeededRun, SketchState, Unfinished
from ...storage.sketch_store import SketchStore
from ...storage.sketch_v1 import encode
from .exact import r_factor, stacked

_FIRST_WAVE_SHARE = _PILOTS_IN_A_WAVE = 16
_MIN_WAVE_SECONDS = 30
_MUST_MATCH = {
    "encoding": "columns or levels",
    "intercept": "intercept",
    "single_target": "targets",
    "missing": "missing",
    "constants": "rule or constants",
    "delta": "delta",
    "sources": "source or its options",
    "absorbed": "source's contents",
}


def blank_state(design: Design, plan: Plan, seed: int, **origin: Any) -> SketchState:
    """The sketch of none of the design's rows."""
    return SketchState(
        values=np.broadcast_to(0.0, result_shape(plan)),
        shift=design.encoder.shift,
        encoding=design.encoding,
        intercept=plan.intercept,
        single_target=design.roles.single_target,
        missing=design.options.missing,
        n_rows=0,
        n_dropped=0,
        constants=list(plan.constants) if plan.constants else None,
        delta=plan.delta,
        runs=(run_of(plan, seed),),
        **origin,
    )


def run_of(plan: Plan, seed: int) -> SeededRun:
    if plan.exact:
        return SeededRun(seed, "gram", 0, 0, uuid.uuid4().hex)
    return SeededRun(seed, plan.method, plan.segments, plan.sketch_rows * plan.pool_size)


def compressed(design: Design, plan: Plan, seed: int, runner: Runner) -> Partial:
    """Of all the design's rows."""
    return r_factor(design, runner) if plan.exact else make_sketch(design, plan, seed, runner)[0]


def filled(state: SketchState, total: Partial) -> SketchState:
    values = finite_value(total)
    return replace(state, values=values, n_rows=total.kept, n_dropped=total.dropped)


def make_state(
    blank: SketchState,
    design: Design,
    plan: Plan,
    runner: Runner,
    store: SketchStore | None,
    *,
    overwrite: bool,
    seed_given: bool,
) -> SketchState:
    """Sketch all the design's rows. A store gets the result, and any checkpoints on the way."""
    state = _to_resume(blank, store, overwrite, seed_given) if store else None
    if state is None:
        shift = typical_values(design, runner) if plan.intercept else blank.shift
        state = replace(blank, shift=shift)
    design = design.shifted(state.shift)
    absent_earlier = state.unfinished.absent_chunks if state.unfinished else 0
    # Data with no path cannot be recognised after a restart.
    if store and plan.method != "butterfly" and state.sources:
        total = _in_waves(state, design, plan, runner, store)
    else:
        total = compressed(design, plan, state.runs[0].seed, runner)
    require_rows(total, design, runner)
    state = replace(filled(state, total), unfinished=None)
    if store:
        store.write(state)
    warn_of_absent_chunks(design, total, absent_earlier)
    return state


def _in_waves(
    state: SketchState, design: Design, plan: Plan, runner: Runner, store: SketchStore
) -> Partial:
    """Waves double until they take long enough to make a checkpoint's cost negligible."""
    done = state.unfinished or Unfinished(0, design.n_rows, 0)
    total = Partial(state.values, kept=state.n_rows, dropped=state.n_dropped)
    threads, segment, task_rows = pace_of(plan)
    segment = _PILOTS_IN_A_WAVE * pilot_rows(design.encoder.width) if plan.exact else segment
    wave = min(design.n_rows // _FIRST_WAVE_SHARE, threads * task_rows)
    wave, start = segment * threads * max(1, wave // (segment * threads)), done.rows_done
    report = runner.progress
    while True:
        rows, began = range(start, min(start + wave, design.n_rows)), time.monotonic()
        if report:
            runner.progress = _scaled(report, rows, design.n_rows, segment)
        if plan.exact:
            some = replace(design, span=design.span[rows.start : rows.stop])
            total = merged_partials(total, r_factor(some, runner), stacked)
        else:
            more = sketch_segments(design, plan, state.runs[0].seed, runner, rows)
            total = merged_partials(total, more)
        if rows.stop == design.n_rows:
            return total
        progress = Unfinished(rows.stop, design.n_rows, done.absent_chunks + len(total.absent))
        store.write(replace(filled(state, total), unfinished=progress))
        start, wave = rows.stop, wave * (1 + (time.monotonic() - began < _MIN_WAVE_SECONDS))


def _scaled(report: Progress, rows: range, n_rows: int, segment: int) -> Progress:
    """One bar for all the waves, counting segments."""

    def scaled(stage: str, done: int, total: int) -> None:
        reached = rows.start + len(rows) * done // total
        report(stage, -(-reached // segment), -(-n_rows // segment))

    return scaled


def _to_resume(
    blank: SketchState, store: SketchStore, overwrite: bool, seed_given: bool
) -> SketchState | None:
    if not store.holds("checkpoint"):
        return None
    try:
        saved = store.read("checkpoint")
        if changed := _differences(saved, blank, seed_given):
            raise InputError(
                f"{store.place} holds an unfinished sketch, but these have changed since: "
                f"{', '.join(changed)}. Repeat the original command to carry on, or start afresh "
                "with overwrite=True."
            )
    except InputError:
        if not overwrite:
            raise
        warn(f"Starting afresh: the checkpoint at {store.place} is damaged or of another run.")
        return None
    return saved


def _differences(saved: SketchState, wanted: SketchState, seed_given: bool) -> list[str]:
    """Compared as they would be stored, where a tuple is a list."""
    old, new = (json.loads(json.dumps(encode(state))) for state in (saved, wanted))
    changed = [label for key, label in _MUST_MATCH.items() if old[key] != new[key]]
    (old_run,), (new_run,) = saved.runs, wanted.runs
    if seed_given and old_run.seed != new_run.seed:
        changed.append("seed")
    old_run = replace(old_run, seed=new_run.seed, identity=new_run.identity)
    if saved.values.shape != wanted.values.shape or old_run != new_run:
        changed.append("method or sizes")
    return changed
