"""Rows and columns of separate inputs are paired rightly, or not at all."""

import os

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score

import bgp_dask as bgp
from bgp_dask import SketchedLinearRegression
from bgp_dask.sources.indexes import Checksum

from ..helpers.designs import refused
from ..helpers.inputs import save

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
SLOPES = pytest.approx([2, -3])


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(5000, 2)), columns=["u", "v"])
    return table.assign(y=2 * table.u - 3 * table.v, id=rng.permutation(5000))


def merged(table):
    right = dd.from_pandas(table[["id", "v"]].sort_values("id", ignore_index=True), 5)
    return dd.from_pandas(table.drop(columns="v"), 6).merge(right, on="id")


@pytest.mark.parametrize("method", ["gram", "streaming"])
@pytest.mark.parametrize("arrays", ["", "y", "Xy"])
def test_selections_from_one_merged_frame(table, method, arrays):
    both = merged(table)
    X, y = both[["u", "v"]], both.y
    X, y = X.to_dask_array() if "X" in arrays else X, y.values if "y" in arrays else y
    with dask.config.set(num_workers=4):
        assert bgp.lstsq(X, y, method=method).coef == SLOPES
        model = SketchedLinearRegression(accuracy="full").fit(table[["u", "v"]], table.y)
        assert method == "gram" or model.score(X, y) == pytest.approx(1)


def test_a_step_that_two_inputs_share_runs_once_for_both(table):
    mixed = dd.from_pandas(table, 3).map_partitions(lambda t: t.sample(frac=1), meta=table)
    assert bgp.lstsq(mixed[["u", "v"]], mixed.y, weights=mixed.u**2).coef == SLOPES


def test_rows_that_keep_no_order_beside_rows_that_were_computed_apart(table):
    lazy, relation = pl.from_pandas(table).lazy(), duckdb.from_df(table)
    grouped = lazy.group_by("id").agg(pl.all().sum())
    for X in (
        merged(table)[["u", "v"]],
        grouped.select("u", "v"),
        relation.aggregate("sum(u) u, sum(v) v", "id"),
    ):
        with pytest.warns(bgp.BGPWarning, match="keeps no order"):
            bgp.lstsq(X, table.y.to_numpy())
    y = table.sort_values("id").y.to_numpy()
    for X in (grouped.sort("id").select("u", "v"), relation.order("id").select("u, v")):
        assert bgp.lstsq(X, y).coef == SLOPES


def in_parquet(frame, path):
    frame.to_parquet(path)
    return path


def in_store(data, path):
    data.to_netcdf(path, engine="h5netcdf") if path.suffix else data.to_zarr(path)
    return path


FEATURES = {
    "pandas": lambda X, _: X,
    "dask": lambda X, _: dd.from_pandas(X, 3, sort=False),
    "parquet": lambda X, folder: in_parquet(X, folder / "X.parquet"),
    "dataset": lambda X, _: X.to_xarray(),
    "data array": lambda X, _: xr.DataArray(X).chunk(),
    "zarr": lambda X, folder: in_store(X.to_xarray(), folder / "X"),
    "netcdf": lambda X, folder: in_store(X.to_xarray(), folder / "X.nc"),
}
TARGETS = {
    "pandas": lambda y, _: y,
    "dask": lambda y, _: dd.from_pandas(y, 3, sort=False),
    "parquet": lambda y, path: in_parquet(y.to_frame(), path),
    "data array": lambda y, _: y.to_xarray(),
    "zarr array": lambda y, path: in_store(y.to_xarray(), path) / "y",
}
LABELS = {
    "numbers": lambda ids: ids / 10,
    "times": lambda ids: pd.to_datetime(ids, unit="D"),
    "text": lambda ids: ("n" + ids.astype(str)).astype(object),
}


@pytest.mark.parametrize(
    ("features", "target", "labels"),
    [(X, y, [*LABELS][(i + j) % 3]) for i, X in enumerate(FEATURES) for j, y in enumerate(TARGETS)],
)
def test_labelled_rows_must_agree(table, features, target, labels, tmp_path):
    table = table[:61].set_index(pd.Index(LABELS[labels](table.id[:61])))
    X, make = FEATURES[features](table[["u", "v"]][:60], tmp_path), TARGETS[target]
    options = {"method": "gram" if len(features) % 2 else "streaming"}
    assert bgp.lstsq(X, make(table.y[:60], tmp_path / "y"), **options).coef.ravel() == SLOPES
    swapped = table.y.iloc[[*range(30), 31, 30, *range(32, 60)]]
    refused("different (orders|indexes)", X, make(swapped, tmp_path / "swapped"), **options)
    weights = make(table.y[1:] ** 2, tmp_path / "w")
    refused("different (labels|indexes)", X, np.ones(60), weights=weights)


def test_default_indexes(table, tmp_path):
    X, y = table[["u", "v"]], table.y
    restarting = dd.from_pandas(X, 4).reset_index(drop=True)
    for A in (restarting, dd.from_pandas(X, 2), in_parquet(X, tmp_path / "X.parquet")):
        assert bgp.lstsq(A, y).coef == SLOPES
    refused("different orders", dd.from_pandas(X, 2), y.sample(frac=1, random_state=0))
    refused("different orders", tmp_path / "X.parquet", y[::-1])
    with pytest.warns(bgp.BGPWarning, match="different index labels"):
        assert bgp.lstsq(restarting, y.set_axis(y.index * 2)).coef == SLOPES


@pytest.mark.parametrize("coordinates", [{}, {"lat": [0.1, 0.2, 0.3], "lon": [0.1, 0.2, 0.3]}])
def test_a_grid_that_is_turned(table, coordinates):
    grid = xr.Dataset({n: (("lat", "lon"), table[n][:9].values.reshape(3, 3)) for n in "uvy"})
    grid = grid.assign_coords(coordinates)
    single = grid.assign_coords({name: np.float32(each) for name, each in coordinates.items()})
    for y in (single[["y"]], grid.y.T, grid.y.stack(point=["lat", "lon"]), grid.y.to_series()):
        assert bgp.lstsq(grid[["u", "v"]], y).coef.ravel() == SLOPES
    for y in (grid[["y"]].transpose(), grid.y.stack(point=["lon", "lat"])):
        refused("different orders", grid[["u", "v"]], y)
    refused("9 rows but b has 3", grid[["u", "v"]], grid.y.values)
    refused("run along 'lat', but those of b along 'lon'", grid.u, grid.y[0])


def test_the_row_names_of_csv_files(table, tmp_path):
    table[["u", "v"]].to_csv(X := tmp_path / "X.csv.gz")
    table.y.to_csv(tmp_path / "y.csv")
    table.y.sort_values().to_csv(tmp_path / "sorted.csv")
    for y in (tmp_path / "y.csv", table.y):
        assert bgp.lstsq(X, y).coef == SLOPES
    for y in (tmp_path / "sorted.csv", table.y.sort_values()):
        refused("different orders", X, y)


@given(
    labels=st.lists(st.integers(-3, 9), min_size=1, max_size=9),
    cut=st.integers(0, 9),
    repeats=st.tuples(st.integers(1, 3), st.integers(1, 3)),
)
def test_checksums_of_parts_add_up(labels, cut, repeats):
    values = np.array(labels, float)
    assert Checksum.of(values[:cut]) + Checksum.of(values[cut:]) == Checksum.of(values)
    spread = Checksum.of(values).spread(*repeats)
    whole = Checksum.of(np.tile(values.repeat(repeats[0]), repeats[1]))
    assert (spread.rows, spread.total, spread.ordered) == (whole.rows, whole.total, whole.ordered)


def test_names_win_in_the_estimator(table, tmp_path):
    X, y, swapped = table[["u", "v"]], table.y, table[["id", "v", "y", "u"]]
    path = in_parquet(swapped, tmp_path / "new.parquet")
    on_frame = SketchedLinearRegression(random_state=0).fit(X, y)
    in_steps = SketchedLinearRegression(sketch_rows=64).partial_fit(X, y).partial_fit(X, y)
    on_file = SketchedLinearRegression().fit(in_parquet(X, tmp_path / "X.parquet"), y)
    on_labels = SketchedLinearRegression().fit(xr.DataArray(X), y.to_numpy())
    for model in (on_frame, in_steps, on_file, on_labels):
        for new in (path, [path], dd.from_pandas(swapped, 2), pl.from_pandas(swapped).lazy()):
            np.testing.assert_allclose(model.predict(new), y, atol=1e-9)
        np.testing.assert_allclose(model.result_.predict(swapped), y, atol=1e-9)
        with pytest.raises(ValueError, match="no column 'v'"):
            model.predict(dd.from_pandas(X.rename(columns={"v": "w"}), 1))
    np.testing.assert_allclose(on_file.predict(swapped), y, atol=1e-9)
    np.testing.assert_allclose(on_labels.predict(xr.DataArray(swapped)), y, atol=1e-9)
    with pytest.warns(bgp.BGPWarning, match="same index labels in different orders"):
        on_frame.fit(X, y[::-1])


def test_an_array_whose_order_is_in_doubt(table):
    fit = bgp.lstsq(table[["u", "v"]], table.y, features=["v", "u"])
    with pytest.warns(bgp.BGPWarning, match="order of the fitted source"):
        np.testing.assert_allclose(fit.predict(table[["u", "v"]].to_numpy()), table.y, atol=1e-9)


def test_a_score_takes_any_target_and_weights(table, tmp_path):
    X, Y = table[["u"]], table[["y", "v"]] + 1e9
    weights, lazy = np.arange(5000) % 3, dd.from_pandas(table[["u"]], 3)
    model = SketchedLinearRegression(accuracy="full").fit(lazy, Y)
    expected = r2_score(Y, model.predict(X), sample_weight=weights)
    np.save(tmp_path / "w.npy", weights)
    for y in (Y[["v", "y"]], Y.to_numpy(), in_parquet(Y, tmp_path / "Y.parquet")):
        assert model.score(lazy, y, tmp_path / "w.npy") == pytest.approx(expected)
    with pytest.raises(ValueError, match="2 targets, but y has 1"):
        model.score(lazy, Y.y)


def test_appended_columns_are_matched_by_their_labels(table):
    def labelled(rows, names):
        return xr.DataArray(rows[names].to_numpy(), {"column": names}, ("row", "column"))

    first, rest = table[:2000], table[2000:]
    sketch = bgp.sketch(labelled(first, ["u", "v"]), first.y.to_numpy(), method="gram")
    expected = np.linalg.lstsq(table[["u", "v"]], table.y)[0]
    for more in (labelled(rest, ["v", "u"]), rest[["v", "u"]], rest[["u", "v"]].to_numpy()):
        np.testing.assert_allclose(sketch.append(more, rest.y.to_numpy()).solve().coef, expected)
    with pytest.raises(ValueError, match="The sketch has the columns"):
        sketch.append(labelled(rest, ["u", "id"]), rest.y.to_numpy())


@pytest.mark.parametrize("start", ["fit", "partial_fit"])
def test_partial_fit_at_full_accuracy_is_exact(table, start):
    X, y = table[["u", "id"]] + [0, 1e6], table.y
    model, weights = SketchedLinearRegression(accuracy="full", alpha=3), np.arange(5000) % 3 + 1.0
    getattr(model, start)(X[:4500], y[:4500], weights[:4500])
    model.partial_fit(X[4500:4501], y[4500:4501], weights[4500])
    model.partial_fit(dd.from_pandas(X[4501:][["id", "u"]], 2), y[4501:], weights[4501:])
    expected = Ridge(3, solver="svd").fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, expected.coef_, rtol=1e-8)
    assert model.intercept_ == pytest.approx(expected.intercept_)
    assert (model.result_.n_rows, model.result_.converged) == (5000, True)
    sketched = SketchedLinearRegression(sketch_rows=64).partial_fit(X, y)
    with pytest.raises(ValueError, match="cannot refine"):
        sketched.set_params(accuracy="full").partial_fit(X, y)


@pytest.mark.parametrize("wrapped", ["dask", "frame", "xarray"])
def test_a_lazy_store_that_workers_cannot_see(table, client, wrapped, tmp_path, monkeypatch):
    def lazy(folder):
        if wrapped == "xarray":
            return xr.open_zarr(zarr.storage.LocalStore(os.path.join(folder, "g"))).y * 1
        y = da.from_zarr(zarr.open_array(os.path.join(folder, "y"), mode="r")) * 1
        return dd.from_dask_array(y) if wrapped == "frame" else y

    monkeypatch.chdir(tmp_path)
    save("y", table.y.to_numpy())
    table[["y"]].to_xarray().to_zarr("g")
    X = table[["u", "v"]].to_numpy()
    assert bgp.lstsq(X, lazy(tmp_path), client=client).coef == SLOPES
    with pytest.raises(RuntimeError, match="cannot see the zarr array"):
        bgp.lstsq(X, lazy(""), client=client)
