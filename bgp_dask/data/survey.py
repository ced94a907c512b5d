"""The reads that come before a fit, where it needs them: counting rows, and finding levels."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.task_spec import Task
from dask.typing import Key

from ..errors import InputError, call_in_task
from ..sources.base import Reader, ReadLog
from ..sources.chunks import Chunk
from ..sources.columns import NUMBER, sorted_levels
from ..sources.dask import Compute
from .inputs import Input
from .levels import LevelCounts
from .rows import RowStream

_SURVEY_VALUES, _MIN_SURVEY_TASKS, _MIN_SURVEY_ROWS = 2**25, 8, 2**20
_FED_SURVEY_VALUES = 2**23

OtherRows = Callable[[range], Task]
"""Makes a `RowStream` on inputs beside a table, whose rows also decide which are kept."""


def count_rows(
    table: Input,
    blank: LevelCounts | None,
    compute: Compute,
    remote: bool,
    beside: Sequence[Input] = (),
) -> tuple[Input, LevelCounts | None]:
    """With its rows and kinds known. If that took one read of them all, its levels' counts too.

    Dask frames `beside` a Dask frame are counted in the same read, as they may share its graph.
    """
    source, found = table.source, None
    all_uncounted = all(each.rows is None for each in source.sources)
    while source.rows is None:
        start = blank or LevelCounts(source.label, ())
        calls = [(_counted, reader, start) for reader in source.partitions(table.columns)]
        here = remote and source.in_driver_memory
        arrays, edges = [*source.arrays], [len(calls)]
        lazy = [e for e in beside if arrays and e.source.arrays and e.source.rows is None]
        for each in lazy:
            nothing = LevelCounts(each.source.label, ())
            calls += [(_counted, r, nothing) for r in each.source.partitions(each.columns)]
            arrays, edges = [*arrays, *each.source.arrays], [*edges, len(calls)]
        results = _computed(_computed_here if here else compute, "counting", calls, arrays)
        for each, (top, bottom) in zip(lazy, itertools.pairwise(edges), strict=True):
            each.source.counted([log for log, _ in results[top:bottom]])
        results = results[: edges[0]]
        source.counted([log for log, _ in results])
        source.reads += 1
        all_uncounted &= source.rows is not None
        if blank and all_uncounted:
            found = _joined(blank, (counts for _, counts in results))
    columns = [replace(each, kind=each.kind or NUMBER) for each in source.with_kinds(table.asked)]
    return replace(table, columns=tuple(columns)), found


def find_levels(
    table: Input,
    blank: LevelCounts,
    rows: range,
    compute: Compute,
    others: OtherRows | None = None,
    arrays: Sequence[da.Array] = (),
) -> LevelCounts:
    """Reads only the categories, unless other columns decide which rows are kept."""
    source, arrays = table.source, [*table.source.arrays, *arrays]
    if not table.levels:
        return blank
    everything = range(len(table.columns))
    wanted = [
        j for j in everything if j in table.levels or blank.drop_missing or j == blank.weights
    ]
    columns = [table.columns[j] for j in wanted]
    weights = None if blank.weights is None else wanted.index(blank.weights)
    blank = blank.fresh(names=tuple(column.name for column in columns), weights=weights)
    most = (_FED_SURVEY_VALUES if arrays else _SURVEY_VALUES) // len(columns)
    step = min(most, max(_MIN_SURVEY_ROWS, math.ceil(len(rows) / _MIN_SURVEY_TASKS)))
    spans = (rows[top : top + step] for top in range(0, len(rows), step))
    calls = [(_levels, source.reader(columns, [s]), blank, others and others(s)) for s in spans]
    source.reads += len(columns) == len(everything) or bool(source.reads)
    return _joined(blank, _computed(compute, "levels", calls, arrays))


def with_levels(table: Input, counts: LevelCounts, first_row: int, whole: bool) -> Input:
    """`whole` says that no later rows will join these, as they do in a stored sketch."""
    source, columns = table.source, list(table.columns)
    for j in table.levels:
        name = columns[j].name
        column = columns[j] = replace(columns[j], levels=sorted_levels(counts.levels.get(name, ())))
        if name in counts.ids:
            continue
        source.check_levels(column, source.notes)
        if table.asked[j].kind:
            continue
        if is_plain_text := source.is_plain_text(name):
            counts.require_words(column, first_row)
            if whole:
                counts.require_no_id(column)
        counts.warn_of_lookalikes(column, is_plain_text)
    return replace(table, columns=tuple(columns), discovering=False)


def _computed(
    compute: Compute, step: str, calls: Iterable[tuple[object, ...]], arrays: Sequence[da.Array]
) -> list[Any]:
    name = f"bgp-{step}-{uuid.uuid4().hex}"
    keyed = (((name, i), call) for i, call in enumerate(calls))
    return compute({key: Task(key, call_in_task, *call) for key, call in keyed}, arrays)


def _computed_here(tasks: dict[Key, Task], arrays: Sequence[da.Array]) -> list[object]:
    return [task() for task in tasks.values()]


def _counted(reader: Reader, blank: LevelCounts) -> tuple[ReadLog, LevelCounts]:
    log, counts = ReadLog(), blank.fresh()
    for chunk in reader.pieces(log):
        try:
            counts.add(cast(Chunk, chunk))
        except InputError as fault:
            log.fault = fault
            break
    log.rows = counts.rows
    return log, counts


def _levels(reader: Reader, blank: LevelCounts, others: RowStream | None) -> LevelCounts:
    counts = blank.fresh()
    for chunk in reader.pieces(ReadLog()):
        kept = others is None or np.concatenate([r.scale != 0 for r in others.batches(len(chunk))])
        counts.add(cast(Chunk, chunk), kept)
    return counts


def _joined(blank: LevelCounts, parts: Iterable[LevelCounts]) -> LevelCounts:
    total = blank.fresh()
    for counts in parts:
        total.extend(counts)
    return total
