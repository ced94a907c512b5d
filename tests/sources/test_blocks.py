"""List columns and matrices, each as one block of features; and CF attributes and NetCDF."""

import duckdb
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from deltalake import write_deltalake

import bgp_dask as bgp
from bgp_dask.ingestion import ingest

from ..helpers.designs import opened, refused, rows_of
from ..helpers.oracles import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def lists(values, kind=None):
    fixed = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
    return fixed.cast(kind) if kind else fixed


def as_table(E, y, kind=None):
    return pa.table({"z": E[:, 0] ** 2, "E": lists(E, kind), "y": y})


def as_dataset(E, y):
    return xr.Dataset({"z": ("row", E[:, 0] ** 2), "E": (("row", "dim"), E), "y": ("row", y)})


def unnamed(E, y, path):
    group = zarr.open_group(path, mode="w")
    for name, values in {"z": E[:, 0] ** 2, "E": E, "y": y}.items():
        group.create_array(name, data=values, chunks=(700, *values.shape[1:]), compressors=None)


RAGGED = pa.large_list(pa.float32())
IN_MEMORY = {
    "arrow": as_table,
    "tensor": lambda E, y: as_table(E, y).set_column(
        1, "E", pa.FixedShapeTensorArray.from_numpy_ndarray(E)
    ),
    "pandas": lambda E, y: as_table(E, y).to_pandas(),
    "polars": lambda E, y: pl.from_arrow(as_table(E, y)).lazy(),
    "duckdb": lambda E, y: duckdb.from_arrow(as_table(E, y, RAGGED)),
    "xarray": lambda E, y: as_dataset(E, y).transpose().chunk(row=900, dim=7),
}
STORED = {
    "parquet": lambda E, y, path: pq.write_table(as_table(E, y), path, row_group_size=4000),
    "lists": lambda E, y, path: as_table(E, y).to_pandas().to_parquet(path),
    "feather": lambda E, y, path: feather.write_feather(as_table(E, y, RAGGED), path),
    "delta": lambda E, y, path: write_deltalake(path, as_table(E, y, RAGGED)),
    "zarr": unnamed,
    "turned zarr": lambda E, y, path: as_dataset(E, y).transpose().to_zarr(path),
    "netcdf": lambda E, y, path: as_dataset(E, y).to_netcdf(path, engine="h5netcdf"),
}


@pytest.mark.parametrize(
    ("door", "width"), [*((door, 50) for door in IN_MEMORY | STORED), ("parquet", 1), ("zarr", 9)]
)
def test_a_block_is_fitted_as_its_array_is(door, width, tmp_path):
    rng = np.random.default_rng(0)
    E, y = rng.normal(size=(11_000, width)).astype("f4"), rng.normal(size=11_000)
    E[10_500, -1] = np.nan
    source = IN_MEMORY[door](E, y) if door in IN_MEMORY else tmp_path / "table"
    STORED.get(door, lambda *_: None)(E, y, source)
    A = np.c_[E[:, 0] ** 2, E]
    for options in ({"method": "gram"}, {"method": "streaming", "sketch_rows": 256, "seed": 2}):
        options |= {"intercept": True, "missing": "drop"}
        fit = bgp.lstsq(source, "y", features=["z", "E"], **options)
        assert_same_fit(fit, bgp.lstsq(A, y, **options))
    assert fit.feature_names == ["z", *(f"E[{j}]" for j in range(width))]
    for new in (source, A, as_dataset(E, y).drop_vars("y")):
        np.testing.assert_allclose(fit.predict(new), A @ fit.coef + fit.intercept, atol=1e-12)


def test_lists_that_are_missing_or_ragged(tmp_path):
    table = pa.table({"E": [None, [], [1, 2], [3, None], [5, 6]], "k": [*"aabcd"], "y": range(5)})
    pq.write_table(table[:1].set_column(0, "E", pa.nulls(1)), tmp_path / "0.parquet")
    pq.write_table(table[1:2], tmp_path / "1.parquet")
    pq.write_table(table[2:], tmp_path / "2.parquet")
    for source in (table, tmp_path):
        rows = rows_of(opened(source, "y", missing="drop"))
        assert rows.tolist() == [[1, 2, 1, 0, 2], [5, 6, 0, 1, 4]]
    refused(r"NaN at row 0, column 0 \('E\[0\]'\)", table, "y", features="E")
    refused("lists of 1 and of 2 values", pa.table({"E": [[1], [2, 3]], "y": [1, 2]}), "y")
    refused("cannot be in categorical", table, "y", categorical="E")
    refused("used whole", table, "y", features="E[0]")
    refused("2 columns. Give one weight", table, "y", weights="E")


def test_blocks_as_targets_and_beside_an_array(client):
    E = np.random.default_rng(0).normal(size=(40, 3))
    Y = E @ [[1, 2], [3, 4], [5, 6]]
    grid = xr.Dataset({"E": (("row", "dim"), E), "Y": (("row", "out"), Y)})
    for A, b in ((pa.table({"E": lists(E), "Y": lists(Y)}), "Y"), (grid, "Y"), (grid[["E"]], Y)):
        np.testing.assert_allclose(bgp.lstsq(A, b, client=client).coef, [[1, 2], [3, 4], [5, 6]])


def test_a_block_keeps_its_width_and_labels():
    E = np.random.default_rng(0).normal(size=(40, 3))
    data = as_dataset(E, E @ [1, 2, 3]).drop_vars("z").assign_coords(dim=[*"abc"])
    fit = bgp.lstsq(data, "y")
    assert fit.feature_names == ["E[a]", "E[b]", "E[c]"]
    for new in (data.sel(dim=[*"cab"]), pa.table({"E": lists(E)})):
        np.testing.assert_allclose(fit.predict(new), data.y)
    with pytest.raises(ValueError, match="no element 'c'"):
        fit.predict(data.assign_coords(dim=[*"abd"]))
    with pytest.raises(ValueError, match="4 values in each row, not 3"):
        fit.predict(pa.table({"E": lists(np.c_[E, E[:, 0]])}))


def test_blocks_are_sketched_and_ingested(tmp_path):
    E = np.random.default_rng(0).normal(size=(400, 3))
    table = as_table(E, E @ [1, 2, 3])
    (tmp_path / "lake").mkdir()
    pq.write_table(table[:300], tmp_path / "lake/0.parquet")
    bgp.sketch(tmp_path / "lake", "y", sketch_rows=64, out=tmp_path / "sketch")
    pq.write_table(table[300:], tmp_path / "lake/1.parquet")
    ingest(tmp_path / "lake", tmp_path / "copy")
    for fit in (
        bgp.open_sketch(tmp_path / "sketch").update().solve(features="E"),
        bgp.lstsq(tmp_path / "copy", "y", features="E"),
    ):
        assert (fit.n_rows, fit.coef.tolist()) == (400, pytest.approx([1, 2, 3]))
        np.testing.assert_allclose(fit.predict(table), table["y"])


PACKED = {"scale_factor": 0.5, "add_offset": 100.0}
CF = {
    "range": ("i2", [-1, 0, 9, 10], {"valid_range": [0, 9]}, [0, 9]),
    "least": ("f4", [0.05, 0.1, 2], {"valid_min": 0.1}, [np.float32(0.1), 2]),
    "packed range": ("i2", [-1, 0, 9, 10], PACKED | {"valid_range": [0, 9]}, [100, 104.5]),
    "unpacked range": ("i2", [-1, 0, 9], PACKED | {"valid_range": [100.0, 104.0]}, [100]),
    "signed": ("u1", [255, 3], {"_Unsigned": "false"}, [-1, 3]),
    "unsigned": ("i1", [-1, -2, 3], {"_Unsigned": "true", "valid_range": [0, -2]}, [254, 3]),
    "zone": ("i4", [1], {"units": "hours since 1970-01-01 00:00:00 0:00"}, [3600]),
    "east": ("i4", [1], {"units": "hours since 1970-01-02 00:00:00 +05:30"}, [70200]),
}


@pytest.mark.parametrize("case", CF)
def test_cf_attributes_mean_the_same_through_every_door(case, tmp_path):
    dtype, stored, attributes, expected = CF[case]
    ones = np.ones(len(stored))
    data = xr.Dataset({"x": ("r", np.array(stored, dtype), attributes), "area": ("r", ones)})
    data["y"] = ("r", ones, {"cell_measures": "area: area"})
    data.to_zarr(tmp_path / "g")
    data.to_netcdf(tmp_path / "g.nc", engine="h5netcdf")
    for source in (
        tmp_path / "g",
        tmp_path / "g.nc",
        xr.open_zarr(tmp_path / "g"),
        xr.open_zarr(tmp_path / "g", chunks=None, decode_cf=False),
    ):
        assert rows_of(opened(source, "y", missing="drop")).tolist() == [[x, 1] for x in expected]


def test_limits_left_over_from_arithmetic_mask_nothing():
    celsius = xr.Dataset({"x": ("r", [7.0, 9], {"valid_min": 200}), "y": ("r", [1, 2])})
    with pytest.warns(bgp.BGPWarning, match="values outside them were kept"):
        assert rows_of(opened(celsius, "y")).tolist() == [[7, 1], [9, 2]]


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_files_as_consecutive_rows(tmp_path, engine, client):
    rng, dims = np.random.default_rng(0), ("time", "lat")
    data = xr.Dataset({name: (dims, rng.normal(size=(12, 5))) for name in "xy"})
    data = data.assign_coords(time=pd.date_range("2020-01-01", periods=12))
    data.x[3, 3] = 9.969209968386869e36
    unmarked = {"x": {"_FillValue": None}}
    for top in (0, 4, 8):
        some = data.isel(time=slice(top, top + 4))
        some.to_netcdf(tmp_path / f"{top}.nc", engine=engine, encoding=unmarked)
    table = data.to_dataframe().reset_index().query("x < 9")
    options = {"features": ["x", "time"], "intercept": True}
    fit = bgp.lstsq(tmp_path, "y", missing="drop", client=client, **options)
    assert_same_fit(fit, bgp.lstsq(table, "y", **options))


def test_netcdf_that_refers_to_another_file(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["y"], file["x"] = np.ones(3), h5py.ExternalLink(tmp_path / "other.nc", "x")
    refused("keeps 'x' in another file", tmp_path / "a.nc", "y")
