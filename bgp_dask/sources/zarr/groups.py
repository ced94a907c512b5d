"""The source for zarr groups that have one variable for each column."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import zarr
from zarr.core.sync import sync

from ...errors import InputError
from ...io.places import is_transient, retried
from ...io.threads import in_threads
from ...messages import remedy
from ..base import Reader, Spans
from ..chunks import Labels, chunk_rows, kind_of_dtype
from ..columns import BLOCK, BOOLEAN, CARRIED, CATEGORY, NUMBER, TIMESTAMP, Column
from ..grids import GridSource
from ..indexes import Index
from .cf import auxiliary_variables
from .coordinates import coordinate_of
from .nodes import OpenNode, ZarrNode
from .variables import GroupReader, StoredVariable, band_length, block_band_length, sizes_of

SKETCH_FORMAT = "bgp-dask sketch"
"""The `format` attribute by which a stored sketch is told from data."""


class VariablesSource(GridSource):
    """A table of stored arrays with CF attributes, from a zarr group or a NetCDF file.

    `stored` holds an error for each array that cannot be opened, which is raised if it is used.
    """

    def __init__(
        self,
        node: ZarrNode,
        stored: Mapping[str, zarr.Array | InputError],
        attributes: Mapping[str, object],
    ) -> None:
        self._node = node
        self._keys = {_column_name(key, m): key for key, m in stored.items()}
        members = {name: stored[key] for name, key in self._keys.items()}
        self._faults = {name: m for name, m in members.items() if isinstance(m, InputError)}
        self._arrays = {name: m for name, m in members.items() if not isinstance(m, InputError)}
        self.sizes = {name: sizes_of(array) for name, array in self._arrays.items()}
        holders = (attributes, *(array.attrs for array in self._arrays.values()))
        extras = [name for each in holders for name in auxiliary_variables(each)]
        extras += [name for name, sizes in self.sizes.items() if [*sizes] in ([name], [])]
        super().__init__(node.label, "" if node.in_driver_memory else str(node), [*members], extras)
        self.stamp, self.in_driver_memory = node.stamp, node.in_driver_memory
        self._variables: dict[str, StoredVariable] = {}
        self._texts: dict[str, Sequence[str]] = {}

    def kind(self, name: str) -> str:
        variable, dtype = self._variable(name), self._arrays[name].dtype
        kind = BOOLEAN if variable.is_boolean else kind_of_dtype(dtype)
        if variable.levels is not None or variable.decoding.epoch is not None:
            kind = TIMESTAMP if variable.levels is None else CATEGORY
        if name in self.row_axes:
            kind = BLOCK if kind in (NUMBER, BOOLEAN) and dtype.kind != "m" else None
        if kind is None:
            raise self.refusal_of_type(name, f"rows of {dtype}" if name in self.row_axes else dtype)
        return kind

    def is_plain_text(self, name: str) -> bool:
        return self._variable(name).levels is None

    def stored_type(self, name: str) -> object:
        dtype, decoding = self._arrays[name].dtype, self._variable(name).decoding
        is_scaled = (decoding.scale, decoding.offset, decoding.unit_seconds) != (1, 0, 1)
        is_own = not (is_scaled or decoding.integers or decoding.epoch is not None)
        return self.variable_type(name, dtype if is_own else None)

    def choose(self, columns: Sequence[Column]) -> None:
        names = [column.name for column in columns] or [*self.sizes]
        for name in names:
            self._variable(name)
        self.lay_out(names)
        self.rows, lead = math.prod(self.grid.values()), next(iter(self.grid))
        self.reader_bytes = 16 * len(names) * min(self.rows, chunk_rows(len(names)))
        for name in names:
            array, sizes = self._arrays[name], self.sizes[name]
            length, step = max(1, sizes.get(lead, 1)), band_length(array, sizes, self.grid)
            if name in self.row_axes:
                length, step = max(1, self.rows), block_band_length(array, self.row_axes[name])
            # A reader holds this band and the last, both as stored and as float64.
            band = array.size // length * min(2 * step, length)
            stored_bytes = 0 if array.dtype == np.float64 else array.dtype.itemsize
            self.reader_bytes += band * (8 + stored_bytes)
            if lead in sizes or name in self.row_axes:
                self.chunk_rows = max(self.chunk_rows, step * self.rows // length)

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        variables = []
        for column in columns:
            variable = replace(self._variable(column.name), is_carried=column.kind == CARRIED)
            if column.name in self.row_axes:
                variable = replace(variable, row_axis=self.row_axes[column.name])
            variables.append((variable, column.kind == CATEGORY))
        return GroupReader(self._node, variables, self.grid, spans)

    def coordinates(self, dimension: str) -> Index:
        if dimension in self._arrays:
            with contextlib.suppress(InputError), self._node.opened(set()) as opened:
                return coordinate_of(opened, dimension, self.grid[dimension])
        return {}

    def element_labels(self, name: str) -> Sequence[str]:
        stated = self._arrays[name].attrs.get("column_names") if name in self.row_axes else None
        if isinstance(stated, list | tuple):
            labels = [*map(str, stated)]
            if len(set(labels)) == self.block_width(name):
                return labels
        return super().element_labels(name)

    def texts_along(self, dimension: str) -> Sequence[str]:
        if dimension not in self._texts and [*self.sizes.get(dimension, ())] == [dimension]:
            with self._node.opened(set()) as opened:
                stored = np.asarray(opened.array(dimension)[:])
            labels = cast(Labels, self._variable(dimension).decoded(stored, as_labels=True))
            self._texts[dimension] = [labels.texts[code] for code in labels.codes]
        return self._texts.get(dimension, ())

    def _variable(self, name: str) -> StoredVariable:
        if name in self._faults:
            raise self._faults[name]
        if name not in self._variables:
            described = f"{name!r} in {self.described}"
            self._variables[name] = StoredVariable.of(
                self._keys[name], self._arrays[name], described
            )
        return self._variables[name]


class ZarrGroupSource(VariablesSource):
    """A zarr group whose arrays are the columns."""

    def __init__(self, opened: OpenNode, group: zarr.Group) -> None:
        node = opened.node.with_format(group.metadata.zarr_format)
        if group.attrs.get("format") == SKETCH_FORMAT:
            raise InputError(
                f"{node} is a stored sketch, not data. Fit it with `bgp-dask solve`, or with "
                "open_sketch(path).solve()."
            )
        stored = _members(OpenNode(node, opened.path, opened.folder), group)
        if not stored:
            inside = ", ".join(sorted(_listed(opened, group))[:20]) or "nothing that can be listed"
            raise InputError(
                f"{node.label} is a zarr group with no arrays of its own (it has: {inside}). "
                "Name an array or group inside it, as in data.zarr/name."
            )
        super().__init__(node, stored, group.attrs)


def _column_name(key: str, member: zarr.Array | InputError) -> str:
    """Return a member's column name, which is in an attribute if it could not be a folder's."""
    is_stand_in = isinstance(member, zarr.Array) and key.endswith("~")
    return str(member.attrs.get("bgp_name", key)) if is_stand_in else key  # type: ignore[union-attr]


def _members(opened: OpenNode, group: zarr.Group) -> dict[str, zarr.Array | InputError]:
    """Return each array of a group, or the error to raise if it is ever used."""

    def member(name: str) -> zarr.Array | InputError | None:
        try:
            return opened.array(name)
        except (zarr.errors.NodeTypeValidationError, FileNotFoundError):
            return None
        except InputError as refusal:
            return refusal
        except (TypeError, ValueError, KeyError) as error:
            how = remedy("with features", formula="of the formula", ingest="with --columns")
            return InputError(
                f"zarr cannot open {name!r} in {opened.node}: {error}. Leave it out " + how + "."
            )

    stated = group.attrs.get("column_names")
    order = list(map(str, stated)) if isinstance(stated, list | tuple) else []
    names = list(dict.fromkeys([*order, *sorted(_listed(opened, group))]))
    found = zip(names, in_threads(member, names), strict=True)
    return {name: array for name, array in found if array is not None}


def _listed(opened: OpenNode, group: zarr.Group) -> set[str]:
    """Return the names in a group. On a web server, also use any consolidated metadata."""

    async def names() -> set[str]:
        return {name async for name in opened.path.store.list_dir(opened.path.path)}

    if not opened.node.place.is_web:
        found = retried(lambda: sync(names()))
    else:
        try:
            consolidated = zarr.open_group(opened.path, mode="r").metadata.consolidated_metadata
            found = retried(lambda: sync(names()))
        except Exception as error:  # a web server may forbid a listing
            if is_transient(error):
                raise
            found = set()
        found |= set(consolidated.metadata if consolidated else ())
    names_only = {name.rstrip("/").rpartition("/")[2] for name in found}
    return {name for name in names_only if name and name != "zarr.json" and name[0] not in ".?"}
