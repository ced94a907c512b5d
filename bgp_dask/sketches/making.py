"""From a design to a record, in one go or with checkpoints."""

import json
import time
from dataclasses import replace
from typing import Any

import numpy as np

from .. import engine
from ..engine.reduction import merged
from ..errors import InputError, warn
from ..planner import Plan
from ..sources import Design
from ..store import Record, Run, Shelf, Unfinished

_FIRST_WAVE_SHARE = 16
_LEAST_WAVE_SECONDS = 30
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


def blank_record(design: Design, plan: Plan, seed: int, **origin: Any) -> Record:
    """The sketch of none of the design's rows."""
    return Record(
        values=np.broadcast_to(0.0, (1 if plan.exact else plan.sketch_rows, plan._width)),
        shift=design.recipe.shift,
        encoding=design.encoding,
        intercept=plan.intercept,
        single_target=design.single_target,
        missing="drop" if design.recipe.drop_missing else "raise",
        n_rows=0,
        n_dropped=0,
        constants=list(plan.constants) if plan.constants else None,
        delta=plan.delta,
        runs=(Run(seed, plan.method, plan.segments, plan._segment_rows),),
        **origin,
    )


def filled(record: Record, total: engine.Partial) -> Record:
    values = engine.finite_value(total)
    return replace(record, values=values, n_rows=total.kept, n_dropped=total.dropped)


def make_record(
    blank: Record,
    design: Design,
    plan: Plan,
    runner: engine.Runner,
    shelf: Shelf | None,
    *,
    overwrite: bool,
    seed_given: bool,
) -> Record:
    """Sketch all the design's rows. A shelf gets the result, and any checkpoints on the way."""
    record = _to_resume(blank, shelf, overwrite, seed_given) if shelf else None
    if record is None:
        shift = engine.typical_values(design, plan, runner) if plan.intercept else blank.shift
        record = replace(blank, shift=shift)
    design = design.shifted(record.shift)
    absent_earlier = record.unfinished.absent_chunks if record.unfinished else 0
    # Data with no path cannot be recognised after a restart.
    if shelf and plan.method == "streaming" and record.sources:
        total = _in_waves(record, design, plan, runner, shelf)
    else:
        total, _ = engine.make_sketch(design, plan, record.runs[0].seed, runner)
    engine.require_rows(total, design, runner)
    record = replace(filled(record, total), unfinished=None)
    if shelf:
        shelf.write(record)
    engine.warn_of_absent_chunks(design, total, absent_earlier)
    return record


def _in_waves(
    record: Record, design: Design, plan: Plan, runner: engine.Runner, shelf: Shelf
) -> engine.Partial:
    """Waves double until they take long enough to make a checkpoint's cost negligible."""
    done = record.unfinished or Unfinished(0, design.n_rows, 0)
    total = engine.Partial(record.values, kept=record.n_rows, dropped=record.n_dropped)
    threads, segment = plan._resources.threads, plan._segment_rows
    wave = min(design.n_rows // _FIRST_WAVE_SHARE, threads * plan._layout.task_rows)
    wave, start = segment * threads * max(1, wave // (segment * threads)), done.rows_done
    report = runner.progress
    while True:
        rows, began = range(start, min(start + wave, design.n_rows)), time.monotonic()
        if report:
            runner.progress = _scaled(report, rows, design.n_rows, segment)
        total = merged(
            total, engine.sketch_segments(design, plan, record.runs[0].seed, runner, rows)
        )
        if rows.stop == design.n_rows:
            return total
        state = Unfinished(rows.stop, design.n_rows, done.absent_chunks + len(total.absent))
        shelf.write(replace(filled(record, total), unfinished=state))
        start, wave = rows.stop, wave * (1 + (time.monotonic() - began < _LEAST_WAVE_SECONDS))


def _scaled(report: engine.Progress, rows: range, n_rows: int, segment: int) -> engine.Progress:
    """One bar for all the waves, counting segments."""

    def scaled(stage: str, done: int, total: int) -> None:
        reached = rows.start + len(rows) * done // total
        report(stage, -(-reached // segment), -(-n_rows // segment))

    return scaled


def _to_resume(blank: Record, shelf: Shelf, overwrite: bool, seed_given: bool) -> Record | None:
    if not shelf.holds("checkpoint"):
        return None
    try:
        saved = shelf.read("checkpoint")
        if changed := _differences(saved, blank, seed_given):
            raise InputError(
                f"{shelf.place} holds an unfinished sketch, but these have changed since: "
                f"{', '.join(changed)}. Repeat the original command to carry on, or start afresh "
                "with overwrite=True (--overwrite)."
            )
    except InputError:
        if not overwrite:
            raise
        warn(f"Starting afresh: the checkpoint at {shelf.place} is damaged or of another run.")
        return None
    return saved


def _differences(saved: Record, wanted: Record, seed_given: bool) -> list[str]:
    old, new = (json.loads(json.dumps(record.description())) for record in (saved, wanted))
    changed = [label for key, label in _MUST_MATCH.items() if old[key] != new[key]]
    (old_run,), (new_run,) = saved.runs, wanted.runs
    if seed_given and old_run.seed != new_run.seed:
        changed.append("seed")
    if saved.values.shape != wanted.values.shape or replace(old_run, seed=new_run.seed) != new_run:
        changed.append("method or sizes")
    return changed
