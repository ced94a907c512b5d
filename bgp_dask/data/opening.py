"""From what the user passed to a design whose rows and levels are known."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from dask.task_spec import Task

from ..errors import InputError, NoSuchRows
from ..options import DataOptions
from ..sources.base import Source
from ..sources.dask import Compute
from .design import Design
from .levels import LevelCounts
from .pairing import require_paired
from .roles import Role, Roles, assign_roles
from .rows import ENDLESS, RowEncoder, RowStream
from .survey import count_rows, find_levels, with_levels

RowRange = tuple[int, int | None]
_ALL_ROWS: RowRange = (0, None)


def open_design(
    A: object,
    b: object,
    options: DataOptions,
    *,
    compute: Compute,
    remote: bool,
    all_levels: bool = False,
    only: Collection[str] | None = None,
    row_range: RowRange = _ALL_ROWS,
    known_levels: dict[str, tuple[str, ...]] | None = None,
) -> Design:
    """Open and check the data. With `b=None` there are no targets.

    With `all_levels`, no category loses its baseline to the intercept. `only` names the parts of A
    to open, in the order given. `row_range` then keeps rows start to stop of A, b and the weights.
    Where a reader has a choice, it spells a level as `known_levels` does.
    """
    roles = assign_roles(A, b, options, compute, only)
    if known_levels:
        roles = replace(roles, inputs=(roles.inputs[0].knowing(known_levels), *roles.inputs[1:]))
    return surveyed(roles, options, compute, remote, all_levels, row_range)


def surveyed(
    roles: Roles,
    options: DataOptions,
    compute: Compute,
    remote: bool,
    all_levels: bool = False,
    row_range: RowRange = _ALL_ROWS,
) -> Design:
    """Counts rows and finds levels, in one read where that is possible."""
    blank, first, others = blank_counts(roles, options), roles.inputs[0], roles.inputs[1:]
    deciding = (roles.targets if blank.drop_missing else None, roles.weights)
    beside = [role for role in deciding if role and role.input]
    at_once = not beside and row_range == _ALL_ROWS
    first, counts = count_rows(first, blank if at_once else None, compute, remote, others)
    inputs = [first, *(count_rows(each, None, compute, remote)[0] for each in others)]
    replace(roles, inputs=tuple(inputs)).require_numbers()
    span = checked_rows([each.source for each in inputs], row_range)
    roles = replace(roles, inputs=tuple(each.shipped() if remote else each for each in inputs))
    counts = counts or _levels(roles, blank, span, beside, compute)
    return design_with_levels(roles, options, span, counts, all_levels)


def design_with_levels(
    roles: Roles, options: DataOptions, span: range, counts: LevelCounts, all_levels: bool = False
) -> Design:
    first = with_levels(roles.inputs[0], counts, span.start, whole=not all_levels)
    roles = replace(roles, inputs=(first, *roles.inputs[1:]))
    design = Design.of(roles, options, span, options.intercept and not all_levels)
    if not design.encoding.feature_names and not all_levels:
        raise InputError(
            f"The features have {'only one level' if options.intercept else 'no level'} among the "
            "rows that are kept, so there is nothing to fit."
        )
    design.encoding.require_distinct_names()
    return design


def blank_counts(roles: Roles, options: DataOptions) -> LevelCounts:
    first, weights = roles.inputs[0], roles.weights
    index = roles.indexes(weights)[0] if weights and not weights.input else None
    names = tuple(column.name for column in first.columns)
    return LevelCounts(first.source.label, names, options.missing == "drop", index)


def checked_rows(sources: Sequence[Source], row_range: RowRange = _ALL_ROWS) -> range:
    label, rows = sources[0].label, sources[0].rows or 0
    for source in sources:
        if not source.rows:
            raise NoSuchRows(f"{source.label} has no rows, so there is nothing to fit.")
        if source.rows != rows:
            raise InputError(
                f"{label} has {rows:,} rows but {source.label} has {source.rows:,}. They must "
                "describe the same observations, one per row."
            )
    require_paired(sources)
    start, stop = row_range[0], rows if row_range[1] is None else row_range[1]
    if not 0 <= start < stop <= rows:
        raise InputError(f"{label} has {rows:,} rows, so it has no rows {start:,} to {stop:,}.")
    return range(start, stop)


def _levels(
    roles: Roles, blank: LevelCounts, span: range, beside: list[Role], compute: Compute
) -> LevelCounts:
    """`beside` are the roles outside A that can leave a row out."""
    inputs = [roles.inputs[role.input] for role in beside]
    parts = tuple(replace(roles.selection(role), input=i) for i, role in enumerate(beside))
    weights = parts[-1] if roles.weights in beside else None
    encoder = RowEncoder(parts, False, np.zeros(0), False, weights, blank.drop_missing)

    def others(rows: range) -> Task:
        return Task(None, RowStream, encoder, (rows,), 0, *(each.window(rows) for each in inputs))

    arrays = [array for each in inputs for array in each.source.arrays]
    return find_levels(roles.inputs[0], blank, span, compute, others if beside else None, arrays)


def unsurveyed(roles: Roles, options: DataOptions, remote: bool) -> Design | None:
    """For a pass that counts rows and finds levels itself. None if a survey must come first."""
    parts = [part for each in roles.inputs for part in each.source.sources]
    uncounted = [part for part in parts if part.rows is None]
    if not all(column.kind for each in roles.inputs for column in each.columns):
        return None
    if 0 < len(uncounted) < len(parts) or (remote and any(p.in_driver_memory for p in uncounted)):
        return None
    span = ENDLESS if uncounted else checked_rows([each.source for each in roles.inputs])
    inputs = [each.shipped() if remote else each for each in roles.inputs]
    discovering = tuple(replace(each.knowing({}), discovering=True) for each in inputs)
    return Design.of(replace(roles, inputs=discovering), options, span, drop_first=False)
