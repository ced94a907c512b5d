"""One or more sources, presented as consecutive rows of one table."""

import bisect
import copy
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from dask.task_spec import List, Task

from ..errors import InputError, warn
from ..io.threads import in_threads
from .assembly import NO_VALUE, Assembly, ColumnOrigin, element_order, positions
from .base import Notes, Part, Reader, ReadLog, Source, Spans, overlaps
from .chunks import Labels, Piece, is_missing, rows_at_once
from .columns import BLOCK, BOOLEAN, CARRIED, CATEGORY, NUMBER, PLAIN_NUMBER, Column
from .graphs import ShippedSource
from .indexes import Index, joined
from .names import LIST_AS_CATEGORICAL, WITH_FEATURES, element_label, match_name

_BLOCK_COPIES = 4
"""How many copies of a chunk's blocks a reader's memory must allow for."""
_StoredColumns = list[tuple[Column, list[str]]]
"""Columns as the parts hold them, each block with the labels of its elements."""


@dataclass(frozen=True, eq=False)
class _ConcatReader(Reader):
    """A reader that runs the parts' readers in turn, and assembles their columns."""

    readers: list[Reader]
    assemblies: tuple[Assembly, ...]

    def pieces(self, log: ReadLog) -> Iterator[Piece]:
        for reader, assembly in zip(self.readers, self.assemblies, strict=True):
            yield from (assembly.applied_to(piece) for piece in reader.pieces(log) if len(piece))


class Concat(Source):
    """A source made of consecutive parts. Every input is opened as one, even if it has one part."""

    skipped_parts = 0
    """The number of files that a filter ruled out before they were opened."""

    def __init__(self, label: str, sources: Sequence[Source]) -> None:
        self.sources = list(sources)
        first, *others = self._filled_sources
        for other in others:
            _require_stackable(first, other)
        keys = self._keys = [k for k in first.constants if first.is_table and k not in first.names]
        super().__init__(label, "", (*first.names, *keys), first.extras)
        self.n_stored_columns = len(self.names) - (first.n_path_constants if keys else 0)
        self.reads = first.reads
        self.is_table, self.named, self.is_vector = first.is_table, first.named, first.is_vector
        self._original_sources = sources
        self.is_fast_to_read = all(each.is_fast_to_read for each in sources)
        self.has_index = all(each.has_index for each in (first, *others))
        self.has_lists = all(each.has_lists for each in (first, *others))
        self._blocks: dict[int, Column] = {}
        self._block_bytes = 0
        if len(sources) == 1:
            self.stored_chunk_rows, self.fill_value = first.stored_chunk_rows, first.fill_value

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(Part(each.name, each.rows or 0, each.stamp) for each in self.sources)

    @property
    def _filled_sources(self) -> list[Source]:
        """The parts that define the columns. An empty part may have any columns, or none."""
        filled = [each for each in self.sources if each.rows != 0]
        return filled or [max(self.sources, key=lambda each: len(each.names))]

    def prepare_columns(self, asked: Sequence[Column]) -> tuple[Column, ...]:
        """Get ready to read these columns, and return them with each block as its elements."""
        if not self.is_table:
            self.refresh_totals()
            return tuple(asked)
        groups: dict[int, list[Column]] = {}
        for column in asked:
            groups.setdefault(column.position, []).append(column)
        elements = Counter(self.names[c.position] for c in asked if self._is_element(c))
        stored = [
            Column(self.names[j], BLOCK, j) if self._is_element(first) else first
            for j, (first, *_) in groups.items()
        ]
        for source in self.sources:
            source.hint, source.wants_index = replace(self.hint, widths=elements), self.wants_index
        in_threads(
            lambda source: source.choose(self._columns_to_read(source, stored)),
            self._filled_sources,
        )
        self.refresh_totals()
        columns = [c for each in stored for c in self._expanded(each, groups[each.position])]
        if self._blocks:
            for source in self._filled_sources:
                self._plan(source, self._collapsed(columns))  # refuses a block that differs
        in_blocks = sum(block.width for block in self._blocks.values())
        self._block_bytes = _BLOCK_COPIES * 8 * in_blocks * rows_at_once([*self._blocks.values()])
        self.refresh_totals()
        return tuple(columns)

    def kind(self, name: str) -> str:
        return self._kind(Column(name, ""))

    def with_kinds(self, asked: Sequence[Column]) -> tuple[Column, ...]:
        """Return the columns with their kinds. Refuse one that cannot have the kind asked for."""
        as_number = (not self.is_table or column.position in self._blocks for column in asked)
        return tuple(
            replace(column, kind=NUMBER if is_number else self._kind(column))
            for column, is_number in zip(asked, as_number, strict=True)
        )

    def element_labels(self, name: str) -> Sequence[str]:
        return self._filled_sources[0].element_labels(name)

    def index(self) -> Index:
        return joined(in_threads(lambda source: source.index(), self._filled_sources))

    def reorders(self) -> bool:
        return any(source.reorders() for source in self.sources)

    def partitions(self, columns: Sequence[Column]) -> list[Task]:
        """Return readers that cover the parts whose rows are not counted yet."""
        readers: list[Task] = []
        self._counting: list[tuple[Source, slice]] = []
        stored = self._collapsed(columns)
        for source in (each for each in self.sources if each.rows is None):
            read, assembly = self._plan(source, stored)
            own = source.partitions(read)
            self._counting.append((source, slice(len(readers), len(readers) + len(own))))
            readers += [Task(None, _ConcatReader, List(each), (assembly,)) for each in own]
        return readers

    def counted(self, logs: Sequence[ReadLog]) -> None:
        for source, own in self._counting:
            source.counted(logs[own])
        self.refresh_totals()
        if self.rows is not None:
            self.sources[0].check_parts(self.sources)

    def reader(self, columns: Sequence[Column], spans: Spans) -> Task:
        readers, assemblies, stored = [], [], self._collapsed(columns)
        for i, used in itertools.groupby(overlaps(self.edges, spans), lambda each: each[0]):
            read, assembly = self._plan(self.sources[i], stored)
            readers.append(self.sources[i].reader(read, [range(a, b) for _, a, b in used]))
            assemblies.append(assembly)
        return Task(None, _ConcatReader, List(*readers), tuple(assemblies))

    def shipped(self, columns: Sequence[Column]) -> "Concat":
        """Return a copy whose parts in this process's memory can be sent to workers."""
        sent = copy.copy(self)
        sent.sources = [
            ShippedSource(each, self._plan(each, self._collapsed(columns))[0])
            if each.in_driver_memory and each.rows
            else each
            for each in self.sources
        ]
        sent.refresh_totals()
        return sent

    def chunk_start(self, row: int) -> int:
        # This goes by how the rows are stored, however they reach the workers.
        i = min(bisect.bisect_right(self.edges, row), len(self.sources)) - 1
        return self.edges[i] + self._original_sources[i].chunk_start(row - self.edges[i])

    def is_plain_text(self, name: str) -> bool:
        return all(
            name in s.constants or s.is_plain_text(s.own_name(name)) for s in self._filled_sources
        )

    def time_zone(self, name: str) -> str | None:
        first = self._filled_sources[0]
        return None if name in first.constants else first.time_zone(first.own_name(name))

    def stored_type(self, name: str) -> list[object]:
        """Return the column's stored type in each part, or its `Constant` there."""
        return [
            s.constants.get(name) or s.stored_type(s.own_name(name)) for s in self._filled_sources
        ]

    def check_levels(self, column: Column, notes: Notes) -> None:
        if column.name not in (first := self._filled_sources[0]).constants:
            first.check_levels(column, notes)

    def refresh_totals(self) -> None:
        """Update the number of rows, the memory needs and the notes from those of the parts."""
        sources = self.sources
        self.edges = [0, *itertools.accumulate(each.rows or 0 for each in sources)]
        self.rows = None if any(each.rows is None for each in sources) else self.edges[-1]
        self.arrays = [array for each in sources for array in each.arrays]
        self.notes = set().union(*(each.notes for each in sources))
        self.in_driver_memory = any(each.in_driver_memory for each in sources)
        self.reader_bytes = max(each.reader_bytes for each in sources) + self._block_bytes
        self.dask_input_row_bytes = max(each.dask_input_row_bytes for each in sources)
        self.chunk_rows = max(each.chunk_rows for each in sources)

    def usual_columns(self) -> list[int]:
        """Return the positions of the columns used when none are named. All parts must agree."""
        first, *others = self._filled_sources
        for source in others:
            if source.names == first.names:
                continue
            for name in source.names:
                if name not in source.extras and match_name(name, self.names) is None:
                    raise InputError(
                        f"{source.described} has the column {name!r}, but {first.name} does not. "
                        "Name the columns to use " + WITH_FEATURES + "."
                    )
        return [j for j, name in enumerate(self.names) if name not in first.extras]

    def require_unrepeated(self, column: Column) -> None:
        """Refuse a target that repeats along a dimension of its grid.

        A matrix beside its target would otherwise be flattened into one long feature.
        """
        for source in self.sources:
            if source.repeated and match_name(column.name, [*source.repeated]):
                raise InputError(
                    f"In {source.described}, the target {column.name!r} has fewer dimensions than "
                    "a feature, so its values would count several times. If that feature is a "
                    f"matrix, pass it as {self.label}, as in data.zarr/name."
                )

    def describe_first_non_number(self, column: Column) -> str:
        """Return a remark for a message on where a text column first holds a non-number, or ""."""
        source, top = self._filled_sources[0], 0
        if column.name in source.constants or source.arrays or not source.rows:
            return ""
        for labels in cast(Iterator[Labels], source.read_here(self._own_column(source, column))):
            is_word = [not PLAIN_NUMBER.fullmatch(text.strip()) for text in labels.texts]
            rows = np.flatnonzero(np.array([*is_word, False])[labels.codes])  # MISSING is no word
            if len(rows):
                row = rows[0]
                return f" ({labels.texts[labels.codes[row]]!r} at row {top + row}, counting from 0)"
            top += len(labels)
        return ""

    def _is_element(self, column: Column) -> bool:
        return column.name != self.names[column.position]

    def _expanded(self, stored: Column, asked: list[Column]) -> list[Column]:
        """Return a plain column as it is, and a block as its elements, each with a name."""
        name, parts = stored.name, self._filled_sources
        if stored.kind == CARRIED:
            return asked
        kinds = (each.kind(each.own_name(name)) for each in parts if name not in each.constants)
        if stored.kind != BLOCK and next(filter(None, kinds), "") != BLOCK:
            self._warn_of_guessed_kind(stored)
            return asked
        if stored.kind == CATEGORY:
            raise InputError(f"{name!r} is a {BLOCK}, so it cannot be in categorical.")
        self._kind(stored)
        widths = (
            each.block_width(each.own_name(name)) for each in parts if name not in each.constants
        )
        width = next(filter(None, widths), len(asked) if stored.kind == BLOCK else 0)
        if not width:
            raise InputError(f"The lists in {name!r} of {self.label} are all empty. Leave it out.")
        self._blocks[stored.position] = replace(stored, kind=BLOCK, width=width)
        if stored.kind == BLOCK:
            return [replace(column, kind=NUMBER) for column in asked]
        labels = parts[0].element_labels(parts[0].own_name(name)) or positions(width)
        return [Column(f"{name}[{label}]", NUMBER, stored.position) for label in labels]

    def _warn_of_guessed_kind(self, column: Column) -> None:
        constant = self._filled_sources[0].constants.get(column.name)
        if constant and constant.warning and not column.kind:
            warn(constant.warning)

    def _collapsed(self, columns: Sequence[Column]) -> _StoredColumns:
        """Gather elements back into their blocks. An array gives none, as it is read whole."""
        stored: _StoredColumns = []
        columns = columns if self.is_table else ()
        for position, own in itertools.groupby(columns, lambda c: c.position):
            if block := self._blocks.get(position):
                stored.append((block, [element_label(c.name, block.name) for c in own]))
            else:
                stored += [(column, []) for column in own]
        return stored

    def _plan(self, source: Source, stored: _StoredColumns) -> tuple[list[Column], Assembly]:
        """Return the columns that a part must read, and how they become those asked for."""
        read = self._columns_to_read(source, [column for column, _ in stored])
        if len(read) == len(stored) and not self._blocks:
            return read, Assembly()
        origins, indexes = [], itertools.count()
        for column, labels in stored:
            if column.name in source.constants:
                origins.append(ColumnOrigin(column, source.constants[column.name]))
                continue
            index = next(indexes)
            own, order = read[index].name, None
            if labels:
                held = source.element_labels(own) or positions(column.width)
                order = element_order(source.described, own, held, labels)
            origins.append(ColumnOrigin(column, index, order))
        return read, Assembly(origins)

    def _columns_to_read(self, source: Source, columns: Sequence[Column]) -> list[Column]:
        return [self._own_column(source, c) for c in columns if c.name not in source.constants]

    def _own_column(self, source: Source, column: Column) -> Column:
        name = column.name
        if name in self._keys and match_name(name, source.names) is None:
            raise InputError(f"{source.described} lies in no {name}= folder, as other parts do.")
        own = source.own_name(name)
        return column if own == name else replace(column, name=own)

    def _kind(self, asked: Column) -> str:
        """Return the kind that the parts agree on for a column. Refuse one on which they differ."""
        name = asked.name
        found: dict[str, list[Source]] = {}
        if asked.kind == CARRIED:
            return CARRIED
        for source in self._filled_sources:
            constant = source.constants.get(name)
            kind = constant.kind if constant else source.kind(source.own_name(name))
            found.setdefault(kind, []).append(source)
        without_kind = found.pop("", [])
        if BLOCK in (*found, asked.kind):
            for source in without_kind:
                source.constants[name] = NO_VALUE
        if asked.kind == CATEGORY and BLOCK not in found:
            return CATEGORY
        if (kinds := {*found, asked.kind} - {""}) != {NUMBER, BOOLEAN} and len(kinds) > 1:
            # A writer must give some type to a column that has no values.
            found = {k: left for k, own in found.items() if (left := _with_values(own, name, k))}
        where = {asked.kind: "the fit"} if asked.kind else {}
        where |= {kind: own[0].described for kind, own in reversed(found.items())}
        if set(where) == {NUMBER, BOOLEAN}:
            return asked.kind or NUMBER
        if len(where) > 1:
            (one, here), (other, there) = list(where.items())[:2]
            raise InputError(
                f"The column {name!r} is a {one} in {here}, but a {other} in {there}. "
                "Store it as one kind, or " + LIST_AS_CATEGORICAL + "."
            )
        return next(iter(where), "")


def _with_values(sources: list[Source], name: str, kind: str) -> list[Source]:
    """Return the parts, starting with the first that may have a value in this column.

    The earlier parts get a missing constant for it, so that they will not read it.
    """
    for i, source in enumerate(sources):
        if name in source.constants or source.arrays or not source.rows or kind == BLOCK:
            return sources[i:]
        pieces = source.read_here(Column(source.own_name(name), kind))
        if not all(is_missing(values).all() for values in pieces):
            return sources[i:]
        source.constants[name] = NO_VALUE
    return []


def _require_stackable(first: Source, other: Source) -> None:
    if first.is_table != other.is_table:
        table, array = (first, other) if first.is_table else (other, first)
        raise InputError(
            f"{first.label} mixes tables, such as {table.name}, with arrays, such as "
            f"{array.name}. Give only one of the two."
        )
    if not first.is_table and (other.names, other.named) != (first.names, first.named):
        differing = "names or order" if len(other.names) == len(first.names) else "number"
        raise InputError(
            f"The columns of {other.name} differ in {differing} from those of "
            f"{first.name}, so they cannot be consecutive rows of {first.label}."
        )
