"""Writing predictions: their values, their order, and their nulls."""

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import bgp_dask as bgp

from ..helpers.fits import KINDS, data_for, fitted, predictions, rows, write_lake
from ..helpers.inputs import save
from ..helpers.panels import write_files

both_formats = pytest.mark.parametrize("suffix", ["parquet", "zarr"])


def read(out):
    if str(out).endswith(".parquet"):
        return pd.read_parquet(out)
    with xr.open_zarr(out, consolidated=False, chunks=None) as dataset:
        return dataset.to_dataframe().reset_index(drop=True)


@pytest.mark.filterwarnings("ignore::bgp_dask.BGPWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_written_is_what_predict_gives(kind, tmp_path):
    fit, data = fitted(kind), data_for(kind, rows().query("year > 2005"))
    expected = fit.predict(data)
    done = fit.predict(data, tmp_path / "out.parquet")
    names = ["prediction_y", "prediction_z"] if kind == "sketched" else ["prediction"]
    found = read(done["out"])
    assert [*found] == done["columns"] == names
    np.testing.assert_allclose(found.to_numpy().squeeze(), expected, 1e-13)
    assert (done["n_rows"], done["n_null"]) == (len(expected), np.isnan(expected).sum())
    assert sum(done["null_causes"].values()) == done["n_null"]


@both_formats
def test_a_lake_on_a_cluster_agrees_with_statsmodels(suffix, client, tmp_path):
    frame = write_lake(rows(40_000).query("year < 2009"), tmp_path / "lake")
    expected = smf.ols("y ~ x * sector + np.log(z) + C(firm) + C(year)", frame).fit().fittedvalues
    fit, stages = bgp.regress("y ~ x * sector + log(z) | firm + year", frame), []
    keep, out = ["id", "year", "sector", "firm", "day"], tmp_path / f"out.{suffix}"
    fit.predict(tmp_path / "lake", out, keep, client=client, progress=lambda *s: stages.append(s))
    found = read(out)
    np.testing.assert_allclose(found.prediction, expected, 1e-9)
    assert {name: found[name].tolist() for name in keep} == frame[keep].to_dict("list")
    assert stages[-1][0] == "scoring"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lake", out.name]


def test_a_frame_and_many_effects_are_sent_to_a_cluster(client, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.arange(60_000) // 2, "x": rng.normal(size=60_000)})
    frame = frame.assign(y=frame.x + frame.g, name=frame.g.astype(str))
    fit = bgp.regress("y ~ x | g", frame)
    fit.predict(frame, out := tmp_path / "out.zarr", "name", client=client)
    np.testing.assert_allclose(read(out).prediction, frame.y, atol=1e-8)
    assert read(out).name.tolist() == frame.name.tolist()
    assert zarr.open_group(out, mode="r")["prediction"].nchunks > 2


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([0, 1, 700, 16_384, 19_001]), min_size=1, max_size=4),
    st.sampled_from([900, 16_384, 10**6]),
    st.sampled_from(["parquet", "zarr"]),
)
def test_rows_keep_their_order_however_they_are_cut(tmp_path_factory, sizes, group, suffix):
    folder, ids = tmp_path_factory.mktemp("cut"), np.arange(sum(sizes))
    (folder / "in").mkdir()
    for i, own in enumerate(np.split(ids, np.cumsum(sizes)[:-1])):
        part = pd.DataFrame({"id": own, "x": own / 8})
        part.to_parquet(folder / f"in/{i + 8}.parquet", row_group_size=group)
    fit = bgp.lstsq(pd.DataFrame({"x": [1.0, 2.0], "y": [8.0, 16.0]}), "y")
    found = read(fit.predict(folder / "in", folder / f"out.{suffix}", "id")["out"])
    np.testing.assert_array_equal(found.id, ids)
    np.testing.assert_allclose(found.prediction, ids)


@both_formats
def test_rows_that_cannot_be_scored_are_null_and_counted(suffix, tmp_path):
    fit = bgp.regress("y ~ x + log(z) + bs(w, df=3) + sector | firm + shift", rows())
    frame = rows().head(20).copy()
    expected = np.r_[[np.nan] * 8, fit.predict(frame)[8:]]
    for row, (name, value) in enumerate(
        [("x", np.nan), ("sector", None), ("x", np.inf), ("z", 0), ("w", 99), ("sector", "bank")]
    ):
        frame.loc[row, name] = value
    frame.loc[[6, 7], "firm"], frame.loc[7, "shift"] = -1, -1
    with pytest.warns(bgp.BGPWarning, match="8 of 20 rows have a null prediction: in 2, a value"):
        done = fit.predict(frame, out := tmp_path / f"out.{suffix}", ["id"])
    assert done["null_causes"] == {
        "a value is missing": 2,
        "x is not finite": 1,
        "log(z) is not finite": 1,
        "bs(w, df=3) is not finite": 1,
        "sector has a level that the fit has not seen": 1,
        "there are levels of firm that the fit has not seen, or saw only in singletons": 2,
    }
    np.testing.assert_allclose(read(out).prediction, expected, 1e-13)
    assert read(out).id.tolist() == frame.id.tolist()
    if suffix == "parquet":
        assert pq.read_table(out)["prediction"].null_count == 8


@pytest.mark.parametrize("spacing", [2, 1000, 0.5])
def test_a_number_between_or_beyond_the_levels_is_unseen(spacing, tmp_path):
    frame = pd.DataFrame({"g": spacing * (np.arange(40) % 4 - 1), "x": np.arange(40.0)})
    fit = bgp.regress("y ~ x | g", frame.assign(y=frame.g * 3 + frame.x))
    new = pd.DataFrame({"g": spacing * np.array([-1, 2, -0.0, 0.5, 0.01, -2, 3, 1e300]), "x": 1})
    with pytest.warns(bgp.BGPWarning, match="5 of 8 rows"):
        found = predictions(fit.predict(new, tmp_path / "out.parquet")["out"])
    np.testing.assert_allclose(found, np.r_[3 * new.g[:3] + 1, [np.nan] * 5])


def test_nulls_without_a_formula(tmp_path):
    fit, frame = fitted("exact"), rows().head(9).copy()
    expected = np.r_[[np.nan] * 4, fit.predict(frame)[4:]]
    frame.loc[0, "x"], frame.loc[1, "x"] = np.nan, -np.inf
    frame.loc[[0, 2, 3], "sector"] = ["bank", "bank", None]
    with pytest.warns(bgp.BGPWarning, match="4 of 9 rows"):
        done = fit.predict(frame, tmp_path / "out.parquet")
    assert done["null_causes"] == {
        "a value is missing": 2,
        "sector has a level that the fit has not seen": 1,
        "the prediction is not finite": 1,
    }
    np.testing.assert_allclose(predictions(done["out"]), expected, 1e-13)


def test_arrays_in_zarr_and_dask(tmp_path):
    fit, A = fitted("progressive"), np.random.default_rng(1).normal(size=(900, 3))
    store, lazy = save(tmp_path / "A.zarr", A, chunks=(100, 3)), da.from_array(A, chunks=(70, 2))
    for i, (source, own) in enumerate([(store, A), (lazy[lazy[:, 0] > 0], A[A[:, 0] > 0])]):
        found = read(fit.predict(source, tmp_path / f"{i}.zarr", "x1")["out"])
        np.testing.assert_allclose(found.prediction, own @ fit.coef + fit.intercept, 1e-9)
        np.testing.assert_array_equal(found.x1, own[:, 1])
    (tmp_path / "A.zarr/c/3/0").unlink()
    with pytest.warns(bgp.BGPWarning, match="1 of the source's chunks were absent"):
        fit.predict(store, tmp_path / "holes.zarr")


@both_formats
def test_an_output_is_a_source(suffix, tmp_path):
    out = fitted("exact").predict(rows(), tmp_path / f"out.{suffix}", ["y", "w"])["out"]
    again = bgp.regress("y ~ prediction", out, weights="w")
    np.testing.assert_allclose([again.intercept, *again.coef], [0, 1], atol=1e-8)


def test_the_output_never_overlaps_an_input(tmp_path):
    lake = write_files(rows(), tmp_path / "lake.parquet", 2)
    (tmp_path / "link").symlink_to(lake)
    store = save(tmp_path / "x.zarr", rows().x.to_numpy())
    before = sorted(tmp_path.rglob("*"))
    for data, out in [
        (lake, lake),
        (lake, f"{lake}/out.parquet"),
        (lake, tmp_path / "link/out.zarr"),
        (f"{lake}/part-000.parquet", lake),
        (f"{lake}/*.parquet", f"{lake}/out.parquet"),
        (f"{tmp_path}/**/*.parquet", tmp_path / "a/b/out.parquet"),
        ({"x": store}, f"{store}/out.zarr"),
        (zarr.open_array(store), store),
    ]:
        with pytest.raises(ValueError, match="overlaps the input"):
            fitted("dot").predict(data, out)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("kind", ["exact", "dot"])
@pytest.mark.parametrize(
    ("out", "keep", "message"),
    [
        ("out.csv", None, r"must end in \.parquet"),
        ("old.parquet", None, "already exists"),
        ("old.parquet/notes/out.zarr", None, "writable folder"),
        ("out.parquet", ["idd"], "no column 'idd'. Did you mean 'id'"),
        ("out.parquet", ["id", "ID"], "two columns called 'id'"),
        ("out.parquet", ["prediction"], "two columns called 'prediction'"),
        ("out.parquet", [0], "names of columns"),
        (None, ["id"], "apply to out"),
    ],
)
def test_bad_input_writes_nothing(kind, out, keep, message, tmp_path):
    (tmp_path / "old.parquet").mkdir()
    (tmp_path / "old.parquet/notes").write_text("mine")
    with pytest.raises(ValueError, match=message):
        fitted(kind).predict(rows(), out and tmp_path / out, keep)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["notes", "old.parquet"]
