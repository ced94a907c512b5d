"""One or more tables as consecutive rows: their columns' kinds, their rows and their levels."""

import copy
import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import List, Task

from ..errors import InputError, call_in_task
from .encoding import BOOLEAN, CATEGORY, NUMBER, PLAIN_NUMBER, Column, sorted_levels
from .fed import ShippedTable
from .frames import Frame
from .lazy import Compute
from .levels import Tally
from .matrix import Matrix, Part, Window, overlaps
from .partitions import Constants, kind_of_keys, number_of_key
from .rows import RowStream
from .selecting import match_name
from .table import Run, Table
from .threads import in_threads
from .values import Chunk

_SURVEY_VALUES, _LEAST_SURVEY_TASKS, _LEAST_SURVEY_ROWS = 2**25, 8, 2**20
_FED_SURVEY_VALUES = 2**23

OtherRows = Callable[[int, int], Task]
"""Makes a `RowStream` on arrays beside the table, whose rows also decide which are kept."""


@dataclass(frozen=True, eq=False)
class _TableWindow(Window):
    runs: list[Run]
    constants: tuple[Constants, ...]
    columns: tuple[Column, ...]

    def chunks(self, absent: set[str]) -> Iterator[Chunk]:
        for run, constants in zip(self.runs, self.constants, strict=True):
            yield from (constants.added_to(chunk) for chunk in run.chunks(absent) if chunk.rows)

    def pieces(self, absent: set[str]) -> Iterator[Frame]:
        levels = {
            j: {level: code for code, level in enumerate(column.levels)}
            for j, column in enumerate(self.columns)
            if column.kind == CATEGORY
        }
        return (Frame.of(chunk, levels) for chunk in self.chunks(absent))


class Tables(Matrix):
    """Opened in steps: `choose`, `count`, and then `find_levels` unless they are known."""

    def __init__(self, label: str, tables: Sequence[Table]) -> None:
        first = tables[0]
        self._keys = [key for key in first.partition if key not in first.names]
        self.names = (*first.names, *self._keys)
        super().__init__(label, (0, len(self.names)), np.dtype(np.float64))
        self.tables, self.stored_names, self.is_vector = list(tables), self.names, first.is_vector
        self.read: tuple[Column, ...] = ()
        self.passes = 0

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(table.part for table in self.tables)

    def usual_columns(self) -> list[int]:
        """Those used when none are named. Every part must then have the same."""
        first = self.tables[0]
        for table in self.tables[1:]:
            for name in () if table.names == first.names else table.names:
                if name not in table.extras and match_name(name, self.names) is None:
                    raise InputError(
                        f"{table.described} has the column {name!r}, but {first.name} does not. "
                        "Name the columns to use with features."
                    )
        return [j for j, name in enumerate(self.names) if name not in first.extras]

    def choose(self, columns: Sequence[Column]) -> None:
        """A column that has a kind already is read as that kind, or refused."""
        self._asked = self.read = tuple(columns)
        stored = [column for column in columns if column.name not in self._keys]
        in_threads(lambda table: table.choose(self._own(table, stored)), self.tables)
        self._settle_kinds()

    def count(self, compute: Compute, tally: Tally | None, remote: bool) -> Tally | None:
        """Count the rows. If that takes a read of them all, it also returns the tally."""
        blank = tally or Tally(self.label, (), finds_levels=False)
        tallies: dict[Table, list[Tally]] = {}
        while waiting := [table for table in self.tables if table.rows is None]:
            calls = []
            for table in waiting:
                constants = self._constants(table, self.read)
                own = self._own(table, constants.own(self.read))
                calls.append(table.counting_calls(own, blank.fresh(constants=constants)))
            arrays = [array for table in waiting for array in table.arrays]
            if remote and any(table.in_driver_memory for table in waiting):
                compute = _computed_here
            results = iter(_computed(compute, "counting", itertools.chain(*calls), arrays))
            for table, some in zip(waiting, calls, strict=True):
                tallies[table] = table.counted(list(itertools.islice(results, len(some))))
            self.passes += 1
        self._settle_kinds()
        self.read = tuple(replace(column, kind=column.kind or NUMBER) for column in self.read)
        self._measure()
        self._counted = _joined(blank, itertools.chain(*tallies.values()))
        return self._counted if tally and len(tallies) == len(self.tables) else None

    def find_levels(
        self, compute: Compute, blank: Tally, rows: range, others: OtherRows | None, arrays: Any
    ) -> Tally:
        """Reads only the categories, unless other columns decide which rows are kept."""
        wanted = [
            j
            for j, column in enumerate(self.read)
            if column.kind == CATEGORY or blank.drop_missing or j == blank.weights
        ]
        columns = [self.read[j] for j in wanted]
        weights = None if blank.weights is None else wanted.index(blank.weights)
        blank = blank.fresh(names=tuple(column.name for column in columns), weights=weights)
        most = (_FED_SURVEY_VALUES if arrays or self.arrays else _SURVEY_VALUES) // len(columns)
        step = min(most, max(_LEAST_SURVEY_ROWS, math.ceil(len(rows) / _LEAST_SURVEY_TASKS)))
        calls = []
        for start in rows[::step]:
            stop = min(start + step, rows.stop)
            window = self._window(columns, start, stop)
            calls.append((_tallied, window, blank, others(start, stop) if others else None))
        self.passes += len(columns) == len(self.read) or bool(self.passes)
        total = _joined(blank, _computed(compute, "levels", calls, [*self.arrays, *arrays]))
        total.notes |= self._counted.notes
        return total

    def take_levels(self, tally: Tally, first_row: int, whole: bool) -> None:
        """`whole` says that no later rows will join these, as they do in a stored sketch."""
        self.read = tuple(
            replace(column, levels=sorted_levels(tally.levels.get(column.name, ())))
            for column in self.read
        )
        for asked, column in zip(self._asked, self.read, strict=True):
            if column.kind != CATEGORY or column.name in tally.ids:
                continue
            if column.name not in self._keys:
                self.tables[0].check_levels(column, tally)
            if not asked.kind and self._is_plain_text(column.name):
                tally.require_words(column, first_row)
                if whole:
                    tally.require_no_id(column)

    def require_unrepeated(self, column: Column) -> None:
        """A matrix beside its target would otherwise be flattened into one long feature."""
        for table in self.tables:
            if table.repeated and match_name(column.name, [*table.repeated]):
                raise InputError(
                    f"In {table.described}, the target {column.name!r} has fewer dimensions than "
                    "a feature, so its values would count several times. If that feature is a "
                    f"matrix, pass it as {self.label}, as in data.zarr/name."
                )

    def first_word(self, column: Column) -> str:
        """For a message: where a column of text first has something other than a number."""
        table, top = self.tables[0], 0
        if column.name in self._keys or table.arrays or not table.rows:
            return ""
        for chunk in table.run(self._own(table, [column]), 0, table.rows).chunks(set()):
            labels: Any = chunk.columns[0]
            words = np.array(
                [*(not PLAIN_NUMBER.fullmatch(t.strip()) for t in labels.texts), False]
            )
            for row in np.flatnonzero(words[labels.codes]):
                return f" ({labels.texts[labels.codes[row]]!r} at row {top + row}, counting from 0)"
            top += chunk.rows
        return ""

    def window(self, start: int, stop: int) -> Task:
        return self._window(self.read, start, stop)

    def shipped(self) -> "Tables":
        sent = copy.copy(self)
        sent.tables = [
            ShippedTable(table, self._own(table, self._constants(table, self.read).own(self.read)))
            if table.in_driver_memory
            else table
            for table in self.tables
        ]
        sent._measure()
        return sent

    def _window(self, columns: Sequence[Column], start: int, stop: int) -> Task:
        runs, constants = [], []
        for i, first, last in overlaps(self._edges, start, stop):
            table = self.tables[i]
            constants.append(self._constants(table, columns))
            runs.append(table.run(self._own(table, constants[-1].own(columns)), first, last))
        return Task(None, _TableWindow, List(*runs), tuple(constants), tuple(columns))

    def _measure(self) -> None:
        self._edges = [0, *itertools.accumulate(table.rows or 0 for table in self.tables)]
        self.rows = self._edges[-1]
        self.arrays = [array for table in self.tables for array in table.arrays]
        self.reader_bytes = max(table.reader_bytes for table in self.tables)
        self.fed_row_bytes = max(table.fed_row_bytes for table in self.tables)
        self.chunk_rows = max(table.chunk_rows for table in self.tables)

    @staticmethod
    def _own(table: Table, columns: Sequence[Column]) -> list[Column]:
        names = [table.own_name(column.name) for column in columns]
        return [
            column if column.name == name else replace(column, name=name)
            for column, name in zip(columns, names, strict=True)
        ]

    def _settle_kinds(self) -> None:
        self.read = tuple(replace(column, kind=self._kind(column)) for column in self._asked)

    def _kind(self, asked: Column) -> str:
        if asked.name in self._keys:
            found = {kind_of_keys({self._key(t, asked.name) for t in self.tables}): self.label}
        else:
            found = {t.kind(t.own_name(asked.name)): t.described for t in reversed(self.tables)}
        found.pop("", None)
        if asked.kind == CATEGORY:
            return CATEGORY
        if asked.kind:
            found = {asked.kind: "the fit"} | found
        if set(found) == {NUMBER, BOOLEAN}:
            return asked.kind or NUMBER
        if len(found) > 1:
            (one, here), (other, there) = list(found.items())[:2]
            raise InputError(
                f"The column {asked.name!r} is a {one} in {here}, but a {other} in {there}. "
                "Store it as one kind, or list it in categorical."
            )
        return next(iter(found), "")

    def _key(self, table: Table, name: str) -> str | None:
        if name not in table.partition:
            raise InputError(f"{table.described} lies in no {name}= folder, as other parts do.")
        return table.partition[name]

    def _constants(self, table: Table, columns: Sequence[Column]) -> Constants:
        values: dict[int, Any] = {}
        for j, column in enumerate(columns):
            if column.name in self._keys:
                text = self._key(table, column.name)
                values[j] = text if column.kind == CATEGORY else number_of_key(text)
        return Constants(values)

    def _is_plain_text(self, name: str) -> bool:
        return name in self._keys or all(t.is_plain_text(t.own_name(name)) for t in self.tables)


def _computed(compute: Compute, step: str, calls: Any, arrays: Sequence[da.Array]) -> list[Any]:
    name = f"bgp-{step}-{uuid.uuid4().hex}"
    tasks = {(name, i): Task((name, i), call_in_task, *call) for i, call in enumerate(calls)}
    return compute(tasks, arrays) if tasks else []


def _computed_here(tasks: dict[Any, Task], arrays: Sequence[da.Array]) -> list[Any]:
    return [task() for task in tasks.values()]


def _tallied(window: _TableWindow, blank: Tally, others: RowStream | None) -> Tally:
    tally = blank.fresh()
    for chunk in window.chunks(set()):
        if others:
            tally.add(chunk, np.concatenate([b.scale != 0 for b in others.batches(chunk.rows)]))
        else:
            tally.add(chunk)
    return tally


def _joined(blank: Tally, tallies: Any) -> Tally:
    total = blank.fresh()
    for tally in tallies:
        total.extend(tally)
    return total
