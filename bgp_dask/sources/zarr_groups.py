"""zarr groups with one variable for each column."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync

from ..errors import InputError
from .cf import decoding_of
from .encoding import BOOLEAN, CATEGORY, TIMESTAMP, Column
from .grids import Sizes, shared_grid
from .places import is_transient, retried
from .table import Run, Table, chunk_rows
from .threads import in_threads
from .values import (
    kind_of_dtype,
)
from .zarr_nodes import OpenNode
from .zarr_variables import GroupRun, Variable, band_length

SKETCH_FORMAT = "bgp-dask sketch"
"""The `format` attribute by which a stored sketch is told from data."""


class GroupTable(Table):
    def __init__(self, opened: OpenNode, group: zarr.Group) -> None:
        node = self._node = opened.node.with_format(group.metadata.zarr_format)
        if group.attrs.get("format") == SKETCH_FORMAT:
            raise InputError(
                f"{node} is a stored sketch, not data. Fit it with `bgp-dask solve`, or with "
                "open_sketch(path).solve()."
            )
        stored = _members(OpenNode(node, opened.path, opened.folder), group)
        self._keys = {_column_name(key, member): key for key, member in stored.items()}
        members = {name: stored[key] for name, key in self._keys.items()}
        if not members:
            inside = ", ".join(sorted(_listed(opened, group))[:20]) or "nothing that can be listed"
            raise InputError(
                f"{node.label} is a zarr group with no arrays of its own (it has: {inside}). "
                "Name an array or group inside it, as in data.zarr/name."
            )
        self._faults = {name: m for name, m in members.items() if isinstance(m, InputError)}
        self._arrays = {name: m for name, m in members.items() if isinstance(m, zarr.Array)}
        self._sizes = {name: _sizes(array) for name, array in self._arrays.items()}
        name = "" if node.in_driver_memory else str(node)
        super().__init__(node.label, name, list(members), self._coordinates(group))
        self.stamp, self.in_driver_memory = node.stamp, node.in_driver_memory
        self._variables: dict[str, Variable] = {}

    def kind(self, name: str) -> str:
        variable, dtype = self._variable(name), self._arrays[name].dtype
        if variable.levels is not None:
            return CATEGORY
        if variable.decoding.epoch is not None:
            return TIMESTAMP
        kind = BOOLEAN if variable.is_boolean else kind_of_dtype(dtype)
        if kind is None:
            raise self.refusal_of_type(name, dtype)
        return kind

    def is_plain_text(self, name: str) -> bool:
        return self._variable(name).levels is None

    def choose(self, columns: Sequence[Column]) -> None:
        names = [column.name for column in columns] or [*self._sizes]
        for name in names:
            self._variable(name)
        self._grid = shared_grid(self.described, self._sizes, names, self.rows_like)
        self.repeated = {name for name in names if self._sizes[name] != self._grid}
        self.rows, lead = math.prod(self._grid.values()), next(iter(self._grid))
        self.reader_bytes = 16 * len(names) * min(self.rows, chunk_rows(len(names)))
        for name in names:
            array, sizes = self._arrays[name], self._sizes[name]
            length = max(1, sizes.get(lead, 1))
            step = band_length(array, sizes, self._grid)
            # This band and the last, as stored and as float64.
            band = array.size // length * min(2 * step, length)
            self.reader_bytes += band * (8 + array.dtype.itemsize * (array.dtype != np.float64))
            self.chunk_rows = max(self.chunk_rows, step * self.rows // length * (lead in sizes))

    def run(self, columns: Sequence[Column], start: int, stop: int) -> Run:
        variables = [(self._variable(c.name), c.kind == CATEGORY) for c in columns]
        return GroupRun(self._node, variables, self._grid, start, stop)

    def _variable(self, name: str) -> Variable:
        if name in self._faults:
            raise self._faults[name]
        if name not in self._variables:
            array = self._arrays[name]
            levels = array.attrs.get("bgp_levels")
            self._variables[name] = Variable(
                self._keys[name],
                self._sizes[name],
                decoding_of(f"{name!r} in {self.described}", array),
                tuple(map(str, levels)) if isinstance(levels, list | tuple) else None,
                array.attrs.get("dtype") == "bool" or array.attrs.get("bgp_kind") == BOOLEAN,
            )
        return self._variables[name]

    def _coordinates(self, group: zarr.Group) -> list[str]:
        """Variables that describe the grid, rather than what was observed on it."""
        holders: list[Any] = [group, *self._arrays.values()]
        mentions = ("coordinates", "bounds", "grid_mapping")
        named = " ".join(str(each.attrs.get(key, "")) for each in holders for key in mentions)
        own = [name for name, sizes in self._sizes.items() if [*sizes] in ([name], [])]
        return [*named.split(), *own]


def _column_name(key: str, member: zarr.Array | InputError) -> str:
    """`ingest` keeps here a name that could not be a folder's."""
    is_stand_in = isinstance(member, zarr.Array) and key.endswith("~")
    return str(member.attrs.get("bgp_name", key)) if is_stand_in else key  # type: ignore[union-attr]


def _sizes(array: zarr.Array) -> Sizes:
    stated: Any = getattr(array.metadata, "dimension_names", None)
    names: Any = stated or array.attrs.get("_ARRAY_DIMENSIONS") or [None] * array.ndim
    return {
        str(names[axis] or f"axis {axis} of {array.ndim}"): size
        for axis, size in enumerate(array.shape)
    }


def _members(opened: OpenNode, group: zarr.Group) -> dict[str, zarr.Array | InputError]:
    """Each array, or why it cannot be used: that matters only if it is."""

    def member(name: str) -> zarr.Array | InputError | None:
        try:
            return opened.array(name)
        except (zarr.errors.NodeTypeValidationError, FileNotFoundError):
            return None
        except InputError as refusal:
            return refusal
        except (TypeError, ValueError, KeyError) as error:
            return InputError(
                f"zarr cannot open {name!r} in {opened.node}: {error}. Leave it out with features."
            )

    stated = group.attrs.get("column_names")
    order = list(map(str, stated)) if isinstance(stated, list | tuple) else []
    names = list(dict.fromkeys([*order, *sorted(_listed(opened, group))]))
    found = zip(names, in_threads(member, names), strict=True)
    return {name: array for name, array in found if array is not None}


def _listed(opened: OpenNode, group: zarr.Group) -> set[str]:
    """A web server may list nothing, and then consolidated metadata at least gives the names."""

    async def names() -> set[str]:
        return {name async for name in opened.path.store.list_dir(opened.path.path)}

    if not opened.node.place.is_web:
        found = retried(lambda: sync(names()))
    else:
        try:
            consolidated = zarr.open_group(opened.path, mode="r").metadata.consolidated_metadata
            found = retried(lambda: sync(names()))
        except Exception as error:  # it may also forbid a listing
            if is_transient(error):
                raise
            found = set()
        found |= set(consolidated.metadata if consolidated else ())
    names_only = {name.rstrip("/").rpartition("/")[2] for name in found}
    return {name for name in names_only if name and name != "zarr.json" and name[0] not in ".?"}
