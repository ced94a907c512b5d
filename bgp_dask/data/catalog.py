"""Opening the data of a formula, so that its columns can be looked up by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, require_extra
from ..io.listing import is_path
from ..labels import labels
from ..options import ReadOptions
from ..sources.assembly import element_order, positions
from ..sources.base import RowHint
from ..sources.bounds import BoundsFilter
from ..sources.columns import BLOCK, CARRIED, CATEGORY, NUMBER, Column
from ..sources.concat import Concat
from ..sources.dask import Compute
from ..sources.names import element_label, match_name
from ..sources.registry import all_in_driver_memory, compute_together, open_source
from .inputs import Input
from .table import Table, Variable

Blocks = Mapping[str, tuple[str, ...]]
"""The labels of each block's elements, by the block's name."""


def is_in_driver_memory(data: object) -> bool:
    """Return whether all the data is in this process's memory, so a cluster must be sent it."""
    if not _is_mapping(data):
        return all_in_driver_memory(data)
    entries = data.values()  # type: ignore[attr-defined]
    return all(_is_list_of_values(each) or all_in_driver_memory(each) for each in entries)


def _is_list_of_values(entry: object) -> bool:
    """Return whether this is a list of values, and not of paths, which each have a dot."""
    if not isinstance(entry, list | tuple):
        return False
    return not (entry and all(is_path(each) and "." in str(each) for each in entry))


def inputs_in(data: Any) -> list[object]:
    """Return the sources that `data` stands for, without any lists of plain values."""
    if not _is_mapping(data):
        return [data]
    return [each for each in data.values() if not _is_list_of_values(each)]


def _is_mapping(data: object) -> bool:
    return isinstance(data, Mapping) and not hasattr(data, "data_vars")


class Catalog:
    """The named columns of one source, or of a mapping from names to arrays."""

    def __init__(
        self,
        data: Any,
        reading: ReadOptions,
        compute: Compute | None,
        may_match: BoundsFilter | None = None,
    ) -> None:
        self._reading, self._compute, self._source = reading, compute, None
        self.label = "data" if labels().source == "A" else labels().source
        if _is_mapping(data):
            self._entries = {str(name): value for name, value in data.items()}
            self.names: Sequence[str] = [*self._entries]
        else:
            self._source = open_source(self.label, data, compute, reading, None, may_match)
            self.names = self._source.names
        if not self.names:
            raise InputError(f"{self.label} has no columns, so there is nothing to fit.")
        self._known = set(self.names)

    def own_name(self, name: str) -> str | None:
        """Return the data's own spelling of a column's name, or None if it has no such column."""
        return name if name in self._known else match_name(name, self.names)

    def usual_names(self) -> list[str]:
        """Return the names of the columns that are used when none are named."""
        source = self._source
        return [source.names[j] for j in source.usual_columns()] if source else [*self.names]

    def table(
        self,
        kinds: Mapping[str, str],
        hint: RowHint,
        blocks: Blocks | None = None,
        keep: Sequence[str] = (),
    ) -> Table:
        """Return a table that reads the columns in `kinds`, each as the kind given for it.

        A kind of "" is left to the source. `blocks` has the elements that an earlier fit used. The
        columns in `keep`, which has the source's own names, are carried in that order.
        """
        own = {name: self.own_name(name) or name for name in kinds}
        asked = {own[name]: kind for name, kind in kinds.items()}
        asked |= {name: CARRIED for name in keep if name not in asked}
        slots = {name: slot for slot, name in enumerate(keep)}
        fitted = {own[name]: elements for name, elements in (blocks or {}).items() if name in own}
        if self._source:
            self._source.hint = hint
            table, variables = _input_of_columns(self._source, asked, fitted, slots)
            inputs = [table]
        else:
            inputs, variables = self._inputs_of_mapping(asked, fitted, slots)
        compute_together([each.source for each in inputs])
        return Table(
            tuple(inputs),
            {name: variables[own[name]] for name in kinds},
            self._reading.absent_chunks == "raise",
            is_whole=not inputs[0].source.skipped_parts,
        )

    def _inputs_of_mapping(
        self, asked: Mapping[str, str], fitted: Blocks, slots: Mapping[str, int]
    ) -> tuple[list[Input], dict[str, Variable]]:
        """Open each wanted entry of a mapping as an input, and return those and the variables."""
        sources = {name: self._entry(name, kind) for name, kind in asked.items()}
        labelled = [source for source in sources.values() if source.has_index]
        inputs, variables = list[Input](), {}
        for name, source in sources.items():
            source.is_paired = len(sources) > 1
            source.wants_index = len(labelled) > 1 and source in labelled
            if source.is_vector or source.is_table:
                if len(usual := source.usual_columns()) > 1:
                    raise InputError(f"{source.label} is a table. Give each name one array.")
                only = source.names[usual[0]]
                elements = {only: fitted[name]} if name in fitted else {}
                slot = {only: slots[name]} if name in slots else {}
                table, found = _input_of_columns(source, {only: asked[name]}, elements, slot)
                variable = found[only]
            else:
                table, variable = _input_of_matrix(source, name, asked[name], fitted.get(name))
            variables[name] = variable._replace(input=len(inputs))
            inputs.append(table)
        return inputs, variables

    def _entry(self, name: str, kind: str) -> Concat:
        value, label = self._entries[name], f"{self.label}[{name!r}]"
        if _is_list_of_values(value):
            value = _as_array(value)
        is_plain = isinstance(value, np.ndarray) and value.ndim == 1
        if hasattr(value, "to_frame") and hasattr(value, "iloc") and kind == CATEGORY:
            value = value.to_frame(name)
        elif hasattr(value, "categories") or (
            is_plain and (kind == CATEGORY or value.dtype.kind not in "biuf")
        ):
            pandas = require_extra("pandas", "tables", "Reading text or times")
            value = pandas.DataFrame({name: value})
        return open_source(label, value, self._compute, self._reading)


def _as_array(values: Sequence[object]) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        return np.asarray(values, object)
    return np.asarray(values, object) if array.dtype.kind == "U" else array  # keeps NaN a NaN


def _input_of_columns(
    source: Concat, kinds: Mapping[str, str], fitted: Blocks, slots: Mapping[str, int]
) -> tuple[Input, dict[str, Variable]]:
    """Return an input that reads these columns of a source, and a variable for each name."""
    places, asked = {name: j for j, name in enumerate(source.names)}, []
    for name, kind in kinds.items():
        if name in fitted and source.is_table:
            asked += [Column(f"{name}[{label}]", "", places[name]) for label in fitted[name]]
        else:
            own_kind = kind if source.is_table else ""
            asked.append(Column(name, own_kind, places[name], slot=slots.get(name)))
    table, variables = Input.of(source, asked), dict[str, Variable]()
    for i, column in enumerate(table.columns):
        name = source.names[column.position]
        variable = variables.setdefault(name, Variable(0, i, column.kind))
        if column.name != name:
            elements = (*variable.labels, element_label(column.name, name))
            variables[name] = variable._replace(kind=BLOCK, labels=elements)
    return table, variables


def _input_of_matrix(
    source: Concat, name: str, kind: str, fitted: Sequence[str] | None
) -> tuple[Input, Variable]:
    """Return an input that reads all of a matrix, and the one variable that stands for it."""
    held = source.names if source.named else source.element_labels("")
    held = tuple(held or positions(len(source.names)))
    table = Input.of(source, [Column(each, NUMBER, j) for j, each in enumerate(source.names)])
    if kind not in ("", BLOCK) and len(held) == 1:
        return table, Variable(0, 0, NUMBER)
    order = element_order(source.label, name, held, fitted) if fitted else None
    return table, Variable(0, 0, BLOCK, tuple(fitted or held), order)
