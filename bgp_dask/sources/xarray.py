"""The sources for xarray's Datasets and DataArrays."""

import itertools
import math
import uuid
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import TaskRef

from ..errors import call_in_task, require_extra, warn
from .base import ArraySource
from .chunks import (
    Chunk,
    Labels,
    Values,
    kind_of_dtype,
    label_of,
    rows_at_once,
    stored_values,
    width_of,
)
from .columns import BLOCK, BOOLEAN, CARRIED, CATEGORY, NUMBER, Column
from .dask import Compute, DaskArraySource
from .graphs import GraphSource, array_of_objects
from .grids import GridSource, Sizes
from .indexes import Index, index_of
from .numpy import NumpySource
from .zarr.cf import Decoding, valid_range


def open_data_array(label: str, array: xr.DataArray, compute: Compute | None) -> ArraySource:
    """Return a DataArray as an array source, decoded and with its coordinates as labels."""
    variable = array.variable
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iuf":
        decoded = xr.decode_cf(
            xr.Dataset({"values": variable.to_base_variable()}),
            decode_times=False,
            decode_timedelta=False,
        )
        variable = _valid(label, decoded["values"].variable, variable)
    values = variable.data
    if isinstance(values, da.Array):
        source: ArraySource = DaskArraySource(label, values, compute)
    else:
        source = NumpySource(label, np.asanyarray(values))
    columns = _texts_along(array, array.dims[1]) if array.ndim == 2 else ()
    return source.labelled(partial(_coordinates, array, array.dims[0]), columns)


class DatasetSource(GraphSource, GridSource):
    """An xarray Dataset whose variables are the columns."""

    def __init__(self, label: str, dataset: xr.Dataset) -> None:
        foreign = [n for n, v in dataset.variables.items() if not isinstance(v.dtype, np.dtype)]
        # This decodes variables that were opened undecoded, and leaves the others as they are.
        decoded = xr.decode_cf(
            dataset.drop_vars(foreign).copy(), decode_coords="all", concat_characters=False
        )
        variables = {**dataset.variables, **decoded.variables}
        coordinates = {*dataset.coords, *decoded.coords}
        self._variables = {str(name): variable for name, variable in variables.items()}
        extras = [str(name) for name, v in variables.items() if name in coordinates or not v.ndim]
        super().__init__(label, "", list(self._variables), extras)
        self._given, self._dataset = dataset, decoded
        self.sizes = {
            name: {str(d): length for d, length in variable.sizes.items()}
            for name, variable in self._variables.items()
        }

    def kind(self, name: str) -> str:
        variable = self._variables[name]
        if variable.dtype == object and "calendar" in variable.encoding:
            raise self.refusal_of_type(name, f"{variable.encoding['calendar']} calendar dates")
        if name in self.row_axes:
            if variable.dtype.kind not in "biuf":
                raise self.refusal_of_type(name, f"rows of {variable.dtype}")
            return BLOCK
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

    def stored_type(self, name: str) -> object:
        dtype = self._variables[name].dtype
        own = getattr(dtype, "numpy_dtype", None) if self._needs_pandas(name) else dtype
        return self.variable_type(name, own)

    def coordinates(self, dimension: str) -> Index:
        return _coordinates(self._given, dimension) | _coordinates(self._dataset, dimension)

    def texts_along(self, dimension: str) -> Sequence[str]:
        return _texts_along(self._dataset, dimension)

    def choose(self, columns: Sequence[Column]) -> None:
        self.lay_out([column.name for column in columns])
        grid = self.grid
        blocks = [name for name in self.row_axes if self.kind(name)]
        (lead, length), *rest = grid.items()
        points = math.prod(size for _, size in rest)
        widths = [
            Column(c.name, c.kind, width=self.block_width(c.name) if c.name in blocks else 0)
            for c in columns
        ]
        height = max(_stored_height(self._variables[column.name], lead) for column in columns)
        height *= max(1, rows_at_once(widths) // max(1, height * points))
        edges = [*range(0, length, height), length] if points else []
        heights = tuple(b - a for a, b in itertools.pairwise(edges))
        plain = [self._plain(column) for column in columns]
        how = tuple((kind, levels) for _, kind, levels in plain)
        bands = [
            _bands(variable, {**grid, **variable.sizes} if kind == BLOCK else grid, heights)  # type: ignore[dict-item]
            for variable, kind, _ in plain
            if heights
        ]
        calls = [
            (call_in_task, _chunk_of_bands, how, *(_band_at(band, i) for band in bands))
            for i in range(len(heights))
        ]
        self.set_pieces(
            array_of_objects(calls or [Chunk(0, [])], bands), [column.name for column in columns]
        )
        self.dask_input_row_bytes = 8 * width_of(widths)
        self.set_lengths([height * points for height in heights])

    def _plain(self, column: Column) -> tuple[xr.Variable, str, Sequence[str] | None]:
        """Return a column as a variable of a NumPy type, the kind to read it as, and any levels."""
        variable = self._variables[column.name]
        as_labels = CATEGORY in (column.kind, self.kind(column.name))
        kind = BLOCK if column.name in self.row_axes else CATEGORY if as_labels else NUMBER
        if not self._needs_pandas(column.name):
            given = self._given.variables.get(column.name, variable)
            valid = _valid(f"{column.name!r} in {self.label}", variable.to_base_variable(), given)
            kind = CARRIED if column.kind == CARRIED and kind == NUMBER else kind
            return valid, kind, variable.attrs.get("bgp_levels")
        values = self._as_table(column.name).values(column.name, as_labels)
        flat, levels = (values.codes, values.texts) if as_labels else (values, None)
        return xr.Variable(variable.dims, flat.reshape(variable.shape)), kind, levels

    def _needs_pandas(self, name: str) -> bool:
        """Return whether a variable has one of pandas' own types, or objects held in memory."""
        variable = self._variables[name]
        if not isinstance(variable.dtype, np.dtype):
            return True
        return variable.dtype == object and variable._in_memory

    def _as_table(self, name: str) -> Any:
        require_extra("pyarrow", "tables", f"Reading the variable {name!r}")
        from .pandas import PandasSource

        return PandasSource(self.label, pd.Series(self._variables[name].data.ravel(), name=name))


def _bands(variable: xr.Variable, grid: Sizes, heights: tuple[int, ...]) -> da.Array:
    """Return the variable broadcast to the whole grid, chunked only along its first dimension."""
    lead, own = next(iter(grid)), [str(d) for d in variable.dims]
    if variable.chunks is None:
        cuts = {d: heights if str(d) == lead else -1 for d in variable.dims}
        variable = variable.chunk(cuts, name=f"bgp-variable-{uuid.uuid4().hex}")
    transposed = variable.data.transpose([own.index(d) for d in grid if d in own])
    expanded = transposed[tuple(slice(None) if d in own else None for d in grid)]
    wanted = (heights, *((size,) for size in [*grid.values()][1:]))
    cuts = {axis: wanted[axis] if d in own else -1 for axis, d in enumerate(grid)}
    return da.broadcast_to(expanded.rechunk(cuts, method="tasks"), [*grid.values()], wanted)


def _stored_height(variable: xr.Variable, lead: str) -> int:
    if variable.chunks is not None:
        return max(variable.chunksizes.get(lead, (1,)), default=1) or 1
    return int(np.max(variable.encoding.get("preferred_chunks", {}).get(lead, 1)))


def _band_at(bands: da.Array, i: int) -> TaskRef:
    return TaskRef((bands.name, i, *(0,) * (bands.ndim - 1)))


def _chunk_of_bands(how: tuple[tuple[str, Sequence[str] | None], ...], *bands: np.ndarray) -> Chunk:
    columns: list[Values] = []
    for (kind, levels), band in zip(how, map(np.asarray, bands), strict=True):
        if kind == BLOCK:
            columns.append(band)
        elif kind == CARRIED:
            columns.append(band.ravel())
        elif levels is None:
            columns.append(stored_values(band.ravel(), kind == CATEGORY))
        else:
            columns.append(Labels(np.nan_to_num(band, nan=-1).ravel().astype(np.int32), levels))
    return Chunk(len(columns[0]), columns)


def _coordinates(holder: xr.Dataset | xr.DataArray, dimension: Hashable) -> Index:
    return index_of(holder.indexes[dimension]) if dimension in holder.indexes else {}


def _texts_along(holder: xr.Dataset | xr.DataArray, dimension: Hashable) -> Sequence[str]:
    labels = holder[dimension].values if dimension in holder.indexes else ()
    return [str(label_of(value)) for value in labels]


def _valid(described: str, decoded: xr.Variable, given: xr.Variable) -> xr.Variable:
    """Mask the values outside valid_range, which xarray does not do.

    xarray keeps that attribute through arithmetic, so a changed variable only draws a warning.
    """
    if decoded.dtype.kind not in "iuf":
        return decoded
    stored = np.dtype(decoded.encoding.get("dtype", decoded.dtype))
    attributes = {**decoded.encoding, **decoded.attrs}
    if (limits := valid_range(stored, attributes)) == Decoding.valid:
        return decoded
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    rounding = 1e-6 * np.abs(limits) if (scale, offset) != (1, 0) else 0
    slack = np.array([-1, 1]) * (0.5 if stored.kind in "iu" else rounding)
    low, high = np.sort((limits + slack) * scale + offset)
    if "dtype" in given.encoding or {"scale_factor", "add_offset", "_FillValue"} & {*given.attrs}:
        if decoded.chunks is None and not decoded._in_memory:
            decoded = decoded.chunk({decoded.dims[0]: "auto"} if decoded.ndim else {})
        return decoded.where((decoded >= low) & (decoded <= high))
    if decoded.chunks is not None or ((decoded < low) | (decoded > high)).any():
        warn(
            f"{described} has limits such as valid_range, but is not as it was stored, so values "
            "outside them were kept. Mask those with .where, or drop the attribute."
        )
    return decoded
