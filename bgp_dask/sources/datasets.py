"""xarray Datasets, with one variable for each column."""

import itertools
import math
import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from ..errors import call_in_task
from .encoding import BOOLEAN, CATEGORY, Column
from .fed import FedTable, array_of_objects
from .grids import Sizes, shared_grid
from .table import chunk_rows
from .values import Chunk, Labels, kind_of_dtype, label_of, values_of


class DatasetTable(FedTable):
    def __init__(self, label: str, dataset: Any) -> None:
        # Changes only what was opened without decoding.
        decoded = xr.decode_cf(dataset, decode_coords="all", concat_characters=False)
        self._variables = {str(name): variable for name, variable in decoded.variables.items()}
        extras = [
            str(name)
            for name, v in decoded.variables.items()
            if name in decoded.coords or not v.ndim
        ]
        super().__init__(label, "", list(self._variables), extras)

    def kind(self, name: str) -> str:
        variable = self._variables[name]
        if not isinstance(variable.dtype, np.dtype):
            return self._extension_kind(name)
        kind = CATEGORY if "bgp_levels" in variable.attrs else kind_of_dtype(variable.dtype)
        if kind is None:
            raise self.refusal_of_type(name, variable.dtype)
        if variable.dtype.kind == "O" and "calendar" in variable.encoding:
            raise self.refusal_of_type(
                name, f"dates of the {variable.encoding['calendar']} calendar"
            )
        return BOOLEAN if variable.attrs.get("bgp_kind") == BOOLEAN else kind

    def is_plain_text(self, name: str) -> bool:
        variable = self._variables[name]
        return "bgp_levels" not in variable.attrs and str(variable.dtype) != "category"

    def choose(self, columns: Sequence[Column]) -> None:
        sizes = {
            name: {str(d): n for d, n in v.sizes.items()} for name, v in self._variables.items()
        }
        grid = shared_grid(self.described, sizes, [column.name for column in columns])
        (lead, length), *rest = grid.items()
        points = math.prod(size for _, size in rest)
        variables = [self._variables[column.name] for column in columns]
        height = max(_stored_height(variable, lead) for variable in variables)
        height *= max(1, chunk_rows(len(columns)) // max(1, height * points))
        edges = [*range(0, length, height), length] if points and length else [0]
        heights = tuple(b - a for a, b in itertools.pairwise(edges))
        how = tuple(
            (
                column.kind == CATEGORY or self.kind(column.name) == CATEGORY,
                v.attrs.get("bgp_levels"),
            )
            for column, v in zip(columns, variables, strict=True)
        )
        bands = [self._bands(c.name, grid, heights) for c in columns] if heights else []
        corner = (0,) * len(rest)
        calls = [
            (
                call_in_task,
                _chunk_of_blocks,
                how,
                *(TaskRef((band.name, i, *corner)) for band in bands),
            )
            for i in range(len(heights))
        ]
        self.feed(array_of_objects(calls or [Chunk(0, [])], bands), columns)
        self.measure([height * points for height in heights])

    def _extension_kind(self, name: str) -> str:
        from .data_frames import PandasTable

        series = self._series(name)
        return PandasTable(self.label, series.to_frame(name)).kind(name)

    def _series(self, name: str) -> Any:
        import pandas as pd

        return pd.Series(self._variables[name].data)

    def _bands(self, name: str, grid: Sizes, heights: tuple[int, ...]) -> da.Array:
        """The variable on the whole grid, cut only along its first dimension."""
        variable, lead = self._variables[name], next(iter(grid))
        if not isinstance(variable.dtype, np.dtype):
            series, is_text = self._series(name), self.kind(name) == CATEGORY
            plain = series.astype(object).where(series.notna(), None if is_text else np.nan)
            variable = xr.Variable(variable.dims, plain.to_numpy(object if is_text else float))
        variable = variable.to_base_variable()
        if variable.chunks is None:
            cuts = {d: heights if str(d) == lead else -1 for d in variable.dims}
            variable = variable.chunk(cuts, name=f"bgp-variable-{uuid.uuid4().hex}")
        own = [str(d) for d in variable.dims]
        turned = variable.data.transpose([own.index(d) for d in grid if d in own])
        lifted = turned[tuple(slice(None) if d in own else None for d in grid)]
        wanted = (heights, *((size,) for size in [*grid.values()][1:]))
        cuts = {axis: wanted[axis] if d in own else -1 for axis, d in enumerate(grid)}
        return da.broadcast_to(lifted.rechunk(cuts, method="tasks"), [*grid.values()], wanted)


def _stored_height(variable: Any, lead: str) -> int:
    if variable.chunks is not None:
        return max(variable.chunksizes.get(lead, (1,)), default=1) or 1
    preferred = variable.encoding.get("preferred_chunks", {}).get(lead, 1)
    return int(np.max(preferred))


def _chunk_of_blocks(how: tuple[tuple[bool, Any], ...], *blocks: Any) -> Chunk:
    columns = []
    for (as_labels, levels), block in zip(how, blocks, strict=True):
        flat = np.asarray(block).ravel()
        if levels is not None:
            columns.append(Labels.of(np.nan_to_num(flat, nan=-1).astype(np.int32), levels))
            continue
        values: Any = values_of(flat, as_labels)
        if flat.dtype.kind in "OSTU" and as_labels:  # text has no other NaN
            values = Labels.of(values.codes, [label_of(text or None) for text in values.texts])
        columns.append(values)
    return Chunk(np.size(blocks[0]), list(columns))
