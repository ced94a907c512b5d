"""xarray Datasets, with one variable for each column."""

import itertools
import math
import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import TaskRef

from ..errors import call_in_task, require_extra
from .encoding import BOOLEAN, CATEGORY, Column
from .fed import FedTable, array_of_objects
from .grids import Sizes, shared_grid
from .table import chunk_rows
from .values import Chunk, Labels, kind_of_dtype, stored_values


class DatasetTable(FedTable):
    def __init__(self, label: str, dataset: Any) -> None:
        foreign = [n for n, v in dataset.variables.items() if not isinstance(v.dtype, np.dtype)]
        # This changes only what was opened without decoding.
        decoded = xr.decode_cf(
            dataset.drop_vars(foreign).copy(), decode_coords="all", concat_characters=False
        )
        variables = {**dataset.variables, **decoded.variables}
        coordinates = {*dataset.coords, *decoded.coords}
        self._variables = {str(name): variable for name, variable in variables.items()}
        extras = [str(name) for name, v in variables.items() if name in coordinates or not v.ndim]
        super().__init__(label, "", list(self._variables), extras)

    def kind(self, name: str) -> str:
        variable = self._variables[name]
        if variable.dtype == object and "calendar" in variable.encoding:
            raise self.refusal_of_type(name, f"{variable.encoding['calendar']} calendar dates")
        if "bgp_levels" in variable.attrs:
            return CATEGORY
        if self._needs_pandas(name):
            return str(self._as_table(name).kind(name))
        kind = kind_of_dtype(variable.dtype)
        if kind is None:
            raise self.refusal_of_type(name, variable.dtype)
        return BOOLEAN if variable.attrs.get("bgp_kind") == BOOLEAN else kind

    def is_plain_text(self, name: str) -> bool:
        variable = self._variables[name]
        return "bgp_levels" not in variable.attrs and str(variable.dtype) != "category"

    def choose(self, columns: Sequence[Column]) -> None:
        sizes = {
            name: {str(d): length for d, length in variable.sizes.items()}
            for name, variable in self._variables.items()
        }
        grid = shared_grid(
            self.described, sizes, [column.name for column in columns], self.rows_like
        )
        self.repeated = {column.name for column in columns if sizes[column.name] != grid}
        (lead, length), *rest = grid.items()
        points = math.prod(size for _, size in rest)
        height = max(_stored_height(self._variables[column.name], lead) for column in columns)
        height *= max(1, chunk_rows(len(columns)) // max(1, height * points))
        edges = [*range(0, length, height), length] if points else []
        heights = tuple(b - a for a, b in itertools.pairwise(edges))
        plain = [self._plain(column) for column in columns]
        how = tuple((as_labels, levels) for _, as_labels, levels in plain)
        bands = [_bands(variable, grid, heights) for variable, _, _ in plain if heights]
        corner = (0,) * len(rest)
        calls = [
            (call_in_task, _chunk_of_blocks, how, *(TaskRef((b.name, i, *corner)) for b in bands))
            for i in range(len(heights))
        ]
        self.feed(array_of_objects(calls or [Chunk(0, [])], bands), columns)
        self.measure([height * points for height in heights])

    def _plain(self, column: Column) -> tuple[Any, bool, Any]:
        """A variable of a NumPy type; whether it is a category; and the levels, if it is codes."""
        variable = self._variables[column.name]
        as_labels = CATEGORY in (column.kind, self.kind(column.name))
        if not self._needs_pandas(column.name):
            return variable.to_base_variable(), as_labels, variable.attrs.get("bgp_levels")
        values = self._as_table(column.name).values(column.name, as_labels)
        flat, levels = (values.codes, values.texts) if as_labels else (values, None)
        return xr.Variable(variable.dims, flat.reshape(variable.shape)), as_labels, levels

    def _needs_pandas(self, name: str) -> bool:
        """Whether it has one of pandas' own types, or objects that are already in memory."""
        variable = self._variables[name]
        if not isinstance(variable.dtype, np.dtype):
            return True
        return variable.dtype == object and variable._in_memory

    def _as_table(self, name: str) -> Any:
        require_extra("pyarrow", "tables", f"Reading the variable {name!r}")
        from .data_frames import PandasTable

        return PandasTable(self.label, pd.Series(self._variables[name].data.ravel(), name=name))


def _bands(variable: Any, grid: Sizes, heights: tuple[int, ...]) -> da.Array:
    """The variable on the whole grid, cut only along the grid's first dimension."""
    lead, own = next(iter(grid)), [str(d) for d in variable.dims]
    if variable.chunks is None:
        cuts = {d: heights if str(d) == lead else -1 for d in variable.dims}
        variable = variable.chunk(cuts, name=f"bgp-variable-{uuid.uuid4().hex}")
    turned = variable.data.transpose([own.index(d) for d in grid if d in own])
    lifted = turned[tuple(slice(None) if d in own else None for d in grid)]
    wanted = (heights, *((size,) for size in [*grid.values()][1:]))
    cuts = {axis: wanted[axis] if d in own else -1 for axis, d in enumerate(grid)}
    return da.broadcast_to(lifted.rechunk(cuts, method="tasks"), [*grid.values()], wanted)


def _stored_height(variable: Any, lead: str) -> int:
    if variable.chunks is not None:
        return max(variable.chunksizes.get(lead, (1,)), default=1) or 1
    return int(np.max(variable.encoding.get("preferred_chunks", {}).get(lead, 1)))


def _chunk_of_blocks(how: tuple[tuple[bool, Any], ...], *blocks: Any) -> Chunk:
    columns = [
        stored_values(np.asarray(block).ravel(), as_labels)
        if levels is None
        else Labels(np.nan_to_num(block, nan=-1).ravel().astype(np.int32), levels)
        for (as_labels, levels), block in zip(how, blocks, strict=True)
    ]
    return Chunk(np.size(blocks[0]), columns)
