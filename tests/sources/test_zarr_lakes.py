"""Groups, grids, CF attributes, zip files and lists of stores."""

import json
import os
import shutil

import dask
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import bgp_dask as bgp

from ..helpers.designs import dummies, opened, refused, rows_of
from ..helpers.inputs import save
from ..helpers.marks import both_methods
from ..helpers.oracles import assert_same_fit
from ..helpers.sizes import blocks_of, small_grid_reads

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore::zarr.errors.UnstableSpecificationWarning"
)
both_formats = pytest.mark.parametrize("zarr_format", [2, 3])
DIMS = ("time", "lat", "lon")


@pytest.fixture(scope="module")
def weather():
    rng, shape = np.random.default_rng(0), (9, 5, 7)
    heat = rng.integers(-300, 300, shape) / 4 + 280
    heat[rng.random(shape) < 0.1] = np.nan
    return xr.Dataset(
        {
            "heat": (DIMS, heat),
            "height": (("lon", "lat"), rng.normal(size=(7, 5))),
            "soil": ("lat", np.array(["clay", "sand", "clay", "peat", "sand"])),
            "wet": (DIMS, rng.random(shape) < 0.5),
            "wind": (("lon", "time", "lat"), rng.normal(size=(7, 9, 5))),
            "y": (DIMS, rng.normal(size=shape)),
            "crs": 0,
        },
        {"time": pd.date_range("2020-02-28 06:00", periods=9, freq="12h"), "lat": np.arange(5.0)},
    )


def flattened(weather, features):
    table = weather.to_dataframe(DIMS).reset_index()
    table["time"] = (table.time - pd.Timestamp(0)).dt.total_seconds()
    return dummies(table[[*features, "y"]].dropna())


@both_formats
@pytest.mark.parametrize("opening", ["path", "lazy", "dask", "undecoded"])
def test_a_grid_with_packed_integers(weather, tmp_path, zarr_format, opening):
    packed = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 280.0, "_FillValue": -9999}
    encoding = {"heat": packed | {"chunks": (4, 2, 3)}, "wind": {"_FillValue": 1e20}}
    weather = weather.assign(wind=weather.wind.where(weather.wind < 2))
    weather.to_zarr(tmp_path, zarr_format=zarr_format, encoding=encoding)
    options = {"lazy": {"chunks": None}, "dask": {}, "undecoded": {"decode_cf": False}}
    source = xr.open_zarr(tmp_path, **options[opening]) if opening in options else tmp_path
    usual = ["heat", "height", "soil", "wet", "wind"]
    assert [c.name for c in opened(source, "y").encoding.features] == usual
    for features in (usual, ["time", "lat", "heat"]):
        design = opened(source, "y", features=features, missing="drop")
        np.testing.assert_array_equal(rows_of(design), flattened(weather, features))


@settings(max_examples=15)
@given(
    chunks=st.tuples(*[st.integers(2, 9)] * 3),
    cuts=st.sets(st.integers(0, 315), min_size=2, max_size=2),
)
def test_any_rows_of_any_chunking_of_a_grid(weather, tmp_path, chunks, cuts, monkeypatch):
    small_grid_reads(monkeypatch)
    features, (start, stop) = ["time", "height", "wind"], sorted(cuts)
    weather[["height", "wind", "y"]].transpose(*DIMS).to_zarr(
        tmp_path, mode="w", encoding={"wind": {"chunks": chunks}}
    )
    rows = rows_of(opened(tmp_path, "y", features=features), start, stop)
    np.testing.assert_array_equal(rows, flattened(weather, features)[start:stop])


def test_a_packed_array_is_masked_and_then_scaled(tmp_path):
    path = save(tmp_path / "A", np.array([[-2, 4], [-1, 6], [0, -4]], "i2"))
    zarr.open_array(path).attrs.update({"scale_factor": 0.5, "_FillValue": -1})
    assert rows_of(opened(path, "x1", missing="drop")).tolist() == [[-1, 2], [0, -2]]


@pytest.mark.parametrize(
    ("zarr_format", "fill", "named"), [(2, 0, True), (2, 7, False), (3, 0, True), (3, 7, True)]
)
def test_a_storage_fill_value_is_data(tmp_path, zarr_format, fill, named):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=zarr_format)
    attributes = {"_ARRAY_DIMENSIONS": ["row"]} if named else {}
    for name in "xy":
        group.create_array(name, data=np.array([0, 7, 1]), fill_value=fill, attributes=attributes)
    assert rows_of(opened(tmp_path, "y", missing="drop")).tolist() == [[0, 0], [7, 7], [1, 1]]


@pytest.mark.parametrize(
    ("units", "moment"),
    [
        ("hours since 1900-1-1 0:0:0.0", "1900-01-01 03:00Z"),
        ("days since 2000-01-01T06:30:00-05:00", "2000-01-04 11:30Z"),
    ],
)
def test_cf_times(tmp_path, units, moment):
    group = zarr.open_group(tmp_path, mode="w")
    group.create_array("y", data=np.ones(1))
    times = group.create_array("t", data=np.array([3]), attributes={"units": units})
    assert rows_of(opened(group, "y"))[0, 0] == pd.Timestamp(moment).timestamp()
    times.attrs["calendar"] = "360_day"
    refused("360_day calendar", group, "y")


@pytest.mark.parametrize("dimensions", [None, ("sample", "feature")])
def test_a_matrix_beside_its_target_is_not_flattened(tmp_path, dimensions):
    group = zarr.open_group(tmp_path, mode="w")
    group.create_array("A", data=np.ones((6, 2)), dimension_names=dimensions)
    group.create_array("b", data=np.ones(6), dimension_names=dimensions and dimensions[:1])
    assert rows_of(opened(tmp_path, "b")).shape == (6, 3)
    deeper = dimensions and (*dimensions, "layer")
    group.create_array("A", data=np.ones((6, 2, 2)), dimension_names=deeper, overwrite=True)
    refused("data.zarr/name", tmp_path, "b")


@both_formats
def test_stale_consolidated_metadata(tmp_path, zarr_format):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=zarr_format)
    for name in ("gone", "x", "y"):
        group.create_array(name, data=np.array([1.0, 2]))
    zarr.consolidate_metadata(tmp_path)
    for name in "xy":
        zarr.open_array(tmp_path / name).append(np.array([3.0]))
    shutil.rmtree(tmp_path / "gone")
    save(tmp_path / "new", np.array([4.0, 5, 6]), zarr_format=zarr_format)
    stale = zarr.open_group(tmp_path, mode="r")
    assert stale["x"].shape == (2,)
    for source in (tmp_path, stale):
        assert rows_of(opened(source, "y")).tolist() == [[4, 1, 1], [5, 2, 2], [6, 3, 3]]
    assert opened(stale["x"], stale["y"]).n_rows == 3


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"shards": (4000, 11)}], ids=str)
def test_zip_files(problem, tmp_path, layout, client):
    A, b = problem
    options = {"seed": 1, "sketch_rows": 256}
    zarr.open_group(tmp_path / "lake.zarr", mode="w", zarr_format=layout.get("zarr_format"))
    save(tmp_path / "lake.zarr/A", A, chunks=(1000, 11), **layout)
    contents = shutil.make_archive(tmp_path / "contents", "zip", tmp_path / "lake.zarr/A")
    folder = shutil.make_archive(tmp_path / "folder", "zip", tmp_path, "lake.zarr")
    for source in (contents, f"{folder}/A", f"{folder}/lake.zarr/A"):
        assert_same_fit(bgp.lstsq(source, b, client=client, **options), bgp.lstsq(A, b, **options))


def test_lists_and_globs_of_stores(problem, tmp_path):
    A, b = problem
    options, paths = {"seed": 1, "sketch_rows": 256}, []
    for number, rows in zip(
        (1, 2, 9, 10), np.split(np.arange(len(A)), [777, 777, 9000]), strict=True
    ):
        paths.append(
            save(tmp_path / f"A{number}.zarr", A[rows], chunks=(500, 4), zarr_format=2 + number % 2)
        )
        save(tmp_path / f"b{number}.zarr", b[rows], chunks=(999,))
    for source in (paths, tmp_path / "A*.zarr", [zarr.open(path) for path in paths]):
        with blocks_of(2048):
            assert_same_fit(
                bgp.lstsq(source, str(tmp_path / "b*.zarr"), **options), bgp.lstsq(A, b, **options)
            )
    refused("differ in number", tmp_path / "*.zarr", b)
    swapped = [save(tmp_path / names, A[:9, :2], names) for names in ("xy", "yx")]
    refused("differ in names or order", swapped, "y")


def test_absent_chunks_are_counted_across_stores_and_variables(tmp_path):
    for store in "12":
        group = zarr.open_group(tmp_path / f"{store}.zarr", mode="w")
        for name in "xy":
            group.create_array(name, data=np.arange(1.0, 9), chunks=(4,))
            os.remove(tmp_path / f"{store}.zarr/{name}/c/1")
    with pytest.warns(bgp.BGPWarning, match="^4 chunks absent"):
        bgp.lstsq(tmp_path / "*.zarr", "y")
    refused("1.zarr/x/c/1 is absent", tmp_path / "*.zarr", "y", absent_chunks="raise")


class CountingStore(zarr.storage.WrapperStore):
    fetched = 0

    async def get(self, key, *arguments, **options):
        CountingStore.fetched += "c/" in key
        return await self._store.get(key, *arguments, **options)

    def get_sync(self, key, **options):
        CountingStore.fetched += "c/" in key
        return self._store.get_sync(key, **options)


@both_methods
@pytest.mark.parametrize("layout", ["array", "group"])
def test_a_pass_decodes_little_more_than_the_store_once(tmp_path, method, layout):
    values = np.random.default_rng(0).integers(1, 99, (25 * 70_001, 2), "i1")
    if layout == "array":
        save(tmp_path, values, chunks=(70_001, 1))
    else:
        group = zarr.open_group(tmp_path, mode="w")
        for j in range(2):
            group.create_array(f"x{j}", data=values[:, j], chunks=(70_001,))
    source = zarr.open(CountingStore(zarr.storage.LocalStore(tmp_path, read_only=True)), mode="r")
    CountingStore.fetched = 0
    with blocks_of(2**14), dask.config.set(num_workers=2):
        bgp.lstsq(source, "x1", method=method, sketch_rows=256)
    assert 50 <= CountingStore.fetched <= 55


def test_chunks_too_large_for_a_worker(tmp_path):
    group = zarr.open_group(tmp_path, mode="w")
    for name in "xy":
        group.create_array(name, shape=(2**20, 2**10, 2**10), chunks=(2**20, 8, 8), dtype="f4")
    refused("Reading the source's chunks takes .* rechunk", tmp_path, "y", method="streaming")


class Explosive:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize(
    ("dtype", "place"), [("<f8", "filters"), ("<f8", "compressor"), ("|O", "filters")]
)
def test_the_pickle_codec_is_refused_unread(tmp_path, dtype, place):
    group = zarr.open_group(tmp_path / "g", mode="w", zarr_format=2)
    for name in ("bad", "x", "y"):
        group.create_array(name, data=np.arange(3.0), compressors=None)
    file, codec = tmp_path / "g/bad/.zarray", {"id": "pickle", "protocol": 5}
    changes = {"dtype": dtype, place: [codec] if place == "filters" else codec}
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))
    (tmp_path / "g/bad/0").write_bytes(numcodecs.Pickle().encode(Explosive(tmp_path / "ran")))
    refused("with the pickle codec", tmp_path / "g/bad", [1, 2, 3])
    refused("with the pickle codec", tmp_path / "g", "y")
    assert bgp.lstsq(tmp_path / "g", "y", features="x").coef == pytest.approx([1])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("stored", [False, True])
def test_predictions_line_up_with_a_gridded_target(tmp_path, stored):
    import xarray as xr

    data = xr.Dataset({"a": (("lon", "lat"), np.random.default_rng(0).normal(size=(5, 4)))})
    data["y"] = (2 * data.a).expand_dims(time=3).transpose("time", "lat", "lon")
    data.to_zarr(tmp_path / "grid", consolidated=False)
    source = tmp_path / "grid" if stored else data
    predicted = bgp.lstsq(source, "y").predict(source)
    np.testing.assert_allclose(predicted, data.y.values.ravel())
