"""Reading a kept sketch's plan from its state, and choosing the columns that a solve needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ...formula.encoding import Encoding
from ...linalg.columns import ColumnOrder
from ...sketching.kept import ASKED_FOR, plan_of_sum
from ...sketching.plans import Plan, Shape, exact_plan
from ...sources.columns import CATEGORY
from ...sources.names import find_columns, listed
from ...storage.sketch_state import SketchState


def plan_of(state: SketchState, encoding: Encoding | None = None) -> Plan:
    """Return the plan of a state, or of only the features that an encoding has."""
    encoding = encoding or replace(state.encoding, drop_first=state.intercept)
    if state.exact:
        d, targets = len(encoding.feature_names), len(encoding.targets)
        return exact_plan(Shape(state.n_rows, d, targets, state.intercept), ASKED_FOR, state.delta)
    runs, m = state.runs, state.sketch_rows
    # The theorem's pool size depends on the number of segments, so it covers only one run.
    constants = tuple(state.constants) if len(runs) == 1 and state.constants else None
    return plan_of_sum(
        n_rows=state.n_rows,
        n_columns=len(encoding.feature_names),
        targets=len(encoding.targets),
        intercept=state.intercept,
        method=runs[0].method if len(runs) == 1 else "streaming",
        constants=constants,
        delta=state.delta,
        sketch_rows=m,
        runs=tuple((run.segments, run.segment_rows) for run in runs),
    )


def subset(state: SketchState, features: Any) -> tuple[Floats, ColumnOrder, Encoding]:
    """Return the sketch's columns for some features, followed by the targets and any ones.

    With an intercept, each category's first level is its baseline, and that dummy is left out.
    """
    whole = state.encoding
    chosen = whole.features
    if features is not None:
        names = [column.name for column in chosen]
        at = {column.position: column.name for column in chosen}
        wanted = [_named(column, at) for column in listed(features)]
        chosen = tuple(chosen[i] for i in find_columns("The sketch", names, wanted))
    encoding, spans = replace(whole, features=chosen, drop_first=state.intercept), whole.spans()
    taken: list[int] = []
    for column in chosen:
        span = spans[column.name]
        taken.extend(span[1:] if state.intercept and column.kind == CATEGORY else span)
    if not taken:
        raise InputError("No feature is left to fit: choose one that has more than one level.")
    first_target = len(state.shift) - len(whole.targets)
    shift = state.shift[np.r_[taken, first_target : len(state.shift)]]
    values: Any = state.values.take(np.r_[taken, first_target : state.values.shape[1]], axis=1)
    return values, ColumnOrder(len(taken), len(whole.targets), state.intercept, shift), encoding


def _named(column: Any, at: dict[int, str]) -> Any:
    """Return the name of a feature. A number is its position in the source, as in `lstsq`."""
    if isinstance(column, str) or str(column) in at.values():
        return str(column)
    if isinstance(column, bool) or not isinstance(column, int | np.integer) or column not in at:
        raise InputError(f"The sketch has no column {column!r}. Give one of its feature_names.")
    return at[int(column)]
