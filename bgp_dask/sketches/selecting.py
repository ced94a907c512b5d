"""What a record amounts to: its plan, and the part of it that a solve needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..planner import Plan, plan_of_sum
from ..solver import Columns
from ..solver.linalg import Floats
from ..sources import Encoding
from ..sources.encoding import CATEGORY
from ..sources.selecting import find_columns, listed
from ..store import Record


def plan_of(record: Record, encoding: Encoding | None = None) -> Plan:
    encoding = encoding or replace(record.encoding, drop_first=record.intercept)
    runs, m = record.runs, record.sketch_rows
    # The theorem's pool size depends on the number of segments, so it covers only one run.
    theorem = len(runs) == 1 and record.constants
    return plan_of_sum(
        n_rows=record.n_rows,
        n_columns=len(encoding.feature_names),
        targets=len(encoding.targets),
        intercept=record.intercept,
        method=runs[0].method if len(runs) == 1 else "streaming",
        constants=tuple(theorem) if theorem else None,
        delta=record.delta,
        sketch_rows=m,
        segments=[(run.segments, run.segment_rows) for run in runs],
    )


def subset(record: Record, features: Any) -> tuple[Floats, Columns, Encoding]:
    """The chosen features' columns without their baselines, then the targets and any ones."""
    whole = record.encoding
    chosen = whole.features
    if features is not None:
        names = [column.name for column in chosen]
        at = {column.position: column.name for column in chosen}
        wanted = [_named(column, at) for column in listed(features)]
        chosen = tuple(chosen[i] for i in find_columns("The sketch", names, wanted))
    encoding, spans = replace(whole, features=chosen, drop_first=record.intercept), whole.spans()
    taken = [j for c in chosen for j in spans[c.name][record.intercept and c.kind == CATEGORY :]]
    if not taken:
        raise InputError("No feature is left to fit: choose one that has more than one level.")
    first_target = len(record.shift) - len(whole.targets)
    shift = record.shift[np.r_[taken, first_target : len(record.shift)]]
    values: Any = record.values.take(np.r_[taken, first_target : record.values.shape[1]], axis=1)
    return values, Columns(len(taken), len(whole.targets), record.intercept, shift), encoding


def _named(column: Any, at: dict[int, str]) -> Any:
    """A number is a position in the source, as in `lstsq`."""
    if isinstance(column, str) or str(column) in at.values():
        return str(column)
    if isinstance(column, bool) or not isinstance(column, int | np.integer) or column not in at:
        raise InputError(f"The sketch has no column {column!r}. Give one of its feature_names.")
    return at[int(column)]
