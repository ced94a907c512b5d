"""Columns of every type, folders of files, and predictions from tables."""

import datetime
import decimal
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask as bgp

from ..helpers.designs import dummies, opened, refused, rows_of
from ..helpers.inputs import save
from ..helpers.marks import both_methods
from ..helpers.oracles import assert_same_fit
from ..helpers.sizes import blocks_of

NOON = 1_700_000_000


def stored(table, kind, folder):
    if kind in ("csv", "parquet"):
        getattr(table, f"to_{kind}")(folder / f"t.{kind}", index=False)
        return folder / f"t.{kind}"
    return {"dask": lambda t: dd.from_pandas(t, 2), "xarray": pd.DataFrame.to_xarray}.get(
        kind, lambda t: t
    )(table)


def times(unit):
    return pd.to_datetime([NOON, None, -86400], unit="s").as_unit(unit)


TYPES = {
    "nullable integer": (pd.array([7, None, -2], "Int16"), [7, -2]),
    "nullable boolean": (pd.array([True, None, False], "boolean"), [1, 0]),
    "float32": (np.array([0.5, np.nan, 2], "f4"), [0.5, 2]),
    "seconds": (times("s"), [NOON, -86400]),
    "nanoseconds": (times("ns") + pd.Timedelta("250ms"), [NOON + 0.25, -86399.75]),
    "zoned": (times("us").tz_localize("UTC").tz_convert("Asia/Tokyo"), [NOON, -86400]),
    "duration": (pd.to_timedelta(["1500ms", None, "1D"]), [1.5, 86400]),
    "date": ([datetime.date(1970, 1, 3), None, datetime.date(1969, 12, 31)], [172800, -86400]),
    "decimal": ([decimal.Decimal("0.10"), None, decimal.Decimal("-7.30")], [0.1, -7.3]),
    "objects": (np.array([1, None, 2.5], object), [1, 2.5]),
}
# Dask does not say what an object column holds, and CSV has no durations.
UNTYPED = {"dask": ("date", "decimal", "objects"), "csv": ("duration",)}


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (k, n)
        for k in ("pandas", "parquet", "csv", "dask", "xarray")
        for n in TYPES
        if n not in UNTYPED.get(k, ())
    ],
)
def test_types(tmp_path, kind, name):
    values, expected = TYPES[name]
    source = stored(pd.DataFrame({"x": values, "y": [1.0, 2, 3]}), kind, tmp_path)
    np.testing.assert_array_equal(
        rows_of(opened(source, "y", missing="drop")).T, [expected, [1, 3]]
    )


@pytest.mark.parametrize("kind", ["pandas", "parquet", "dask", "xarray"])
def test_levels_are_sorted_and_used(tmp_path, kind):
    table = pd.DataFrame({"n": pd.Categorical([10, 9, 10], [10, 9, 8]), "y": [1.0, 2, 3]})
    design = opened(stored(table, kind, tmp_path), "y")
    assert design.encoding.feature_names == ("n=9", "n=10")
    assert rows_of(design).tolist() == [[0, 1, 1], [1, 0, 2], [0, 1, 3]]


@given(
    kinds=st.lists(st.integers(0, 4), min_size=1, max_size=20),
    groups=st.integers(1, 50),
    intercept=st.booleans(),
)
def test_any_mix_of_columns(tmp_path, kinds, groups, intercept):
    rng = np.random.default_rng(groups)
    columns = [np.resize([*"abcde"[: k + 1]], 50) if k > 2 else rng.normal(size=50) for k in kinds]
    table = pd.DataFrame({f"c{j}": rng.permutation(c) for j, c in enumerate(columns)}).assign(y=1.0)
    table.to_parquet(tmp_path / "t.parquet", row_group_size=groups)
    design = opened(tmp_path / "t.parquet", "y", intercept=intercept)
    np.testing.assert_array_equal(
        rows_of(design, 3, 47), dummies(table, drop_first=intercept)[3:47]
    )


@both_methods
@given(numbers=st.integers(0, 19), intercept=st.booleans(), seed=st.integers(0, 99))
def test_a_table_is_sketched_as_its_array_is(method, numbers, intercept, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        rng.normal(size=(3001, numbers + 1)), columns=[*map(str, range(numbers)), "y"]
    )
    table.insert(numbers // 2, "shop", rng.choice([*"abcdefghijk"], 3001, p=[0.03] * 10 + [0.7]))
    table.loc[seed, "y"], table.iloc[1000 + seed, 0] = np.nan, None
    array = dummies(table, drop_first=intercept).mask(table.isna().any(axis=1), axis=0).to_numpy()
    options = {"intercept": intercept, "missing": "drop", "weights": rng.integers(0, 4, 3001)}
    options |= {"method": method, "sketch_rows": 128, "seed": seed}
    with blocks_of(1024):
        fit, expected = (
            bgp.lstsq(table, "y", **options),
            bgp.lstsq(array[:, :-1], array[:, -1], **options),
        )
    assert_same_fit(fit, expected)
    assert (fit.n_rows, fit.n_dropped) == (expected.n_rows, expected.n_dropped)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_number_deep_in_a_table_is_located(frame, value):
    table = pd.concat([frame] * 9, ignore_index=True)[["shop", "x", "y"]]
    table.loc[5000, "x"] = value
    refused(r"at row 5000, column 1 \('x'\)", table, "y", sketch_rows=64)


def test_weights_by_name_match_statsmodels(frame):
    table = frame.assign(w=np.arange(600) % 5 + 1)
    fit, oracle = (
        bgp.lstsq(table, "y", weights="w", intercept=True),
        smf.wls("y ~ x + C(shop, Treatment('Süd'))", table, weights=table.w).fit(),
    )
    np.testing.assert_allclose(
        fit.coef,
        [
            oracle.params["x"],
            *(oracle.params.filter(like=f"[T.{s}]").item() for s in ("east", "north")),
        ],
    )


def test_partitions_and_indexes(frame, tmp_path):
    table = frame.assign(shop=frame.shop + "/ 1", day=np.resize(["1970-01-03", "1970-01-02"], 600))
    table.set_index(table.index[::-1] * 1.5).to_parquet(tmp_path, partition_cols=["shop", "day"])
    expected = table.assign(day=np.resize([172800, 86400], 600))
    for source in (tmp_path, tmp_path / "*/*/*.parquet", tmp_path / "**"):
        rows = rows_of(opened(source, "y"))
        np.testing.assert_array_equal(
            rows[rows[:, 0].argsort()], dummies(expected.sort_values("x"))
        )


def test_files_may_order_and_type_their_columns_differently(frame, tmp_path):
    table = frame.assign(x=frame.x.where(frame.index >= 300, 2))
    table[:300].astype({"x": int}).to_parquet(tmp_path / "1.parquet")
    table[300:][["y", "shop", "x"]].astype({"shop": "category"}).to_parquet(tmp_path / "2.parquet")
    np.testing.assert_array_equal(rows_of(opened(tmp_path, "y")), dummies(table))
    table.assign(z=1).to_parquet(tmp_path / "3.parquet")
    refused("3.parquet. has the column 'z'", tmp_path, "y")
    table.assign(x="text").to_parquet(tmp_path / "3.parquet")
    refused("'x' is a category in .*3.parquet.*but a number", tmp_path, "y")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">i2"])
def test_npy(tmp_path, order, dtype):
    values = np.asarray(np.random.default_rng(0).normal(size=(40_000, 30)) * 99, dtype, order)
    np.save(tmp_path / "1.npy", values[:9].copy(order))
    np.save(tmp_path / "2.npy", values[9:].copy(order))
    np.testing.assert_array_equal(rows_of(opened(tmp_path / "*.npy", "x29"), 5), values[5:])


def test_bad_tables(frame):
    refused("Did you mean 'shop'", frame, "y", features=["shpo"])
    refused("Did you mean 'x'", frame, "y", weights="xx")
    refused("'shop' holds text .*'north' at row", frame[frame.shop == "north"], "shop")
    refused("'y' is in categorical", frame, "y", categorical=["y"])
    refused(
        "categorical needs A to be a table", frame[["x", "y"]].to_numpy(), "x1", categorical=[0]
    )
    refused(
        "'id' .* different text in every row", frame.assign(id=[f"u{i}" for i in range(600)]), "y"
    )
    refused("'tags' .* holds list", pa.table({"tags": [["a"], ["b"]], "y": [1, 2]}), "y")
    refused("both be called 'shop=east'", frame.assign(**{"shop=east": 1}), "y")
    refused("different indexes", frame[["x"]], frame.y[::-1])
    refused("only one level", frame.assign(shop="a"), "y", features="shop", intercept=True)


@pytest.mark.parametrize("kind", ["pandas", "parquet", "dask"])
def test_numbers_that_a_stray_word_made_text(frame, tmp_path, kind):
    table = frame.assign(x=frame.x.round().astype(str).mask(frame.index == 444, "oops"))
    refused(
        "'x' of A is mostly numbers, but has 'oops' at row 444", stored(table, kind, tmp_path), "y"
    )


def test_quantities_kept_as_text_or_objects_do_not_become_dummies(frame):
    refused(
        "'x' of A is text, but holds numbers", frame.assign(x=frame.x.round(1).astype(str)), "y"
    )
    dates = frame.assign(x=datetime.date(2020, 1, 1))
    with dask.config.set({"dataframe.convert-string": False}):
        refused("'x' of A holds timestamps as objects", dd.from_pandas(dates, 2), "y")


def test_bad_files(frame, tmp_path):
    path = stored(frame, "parquet", tmp_path)
    refused("twice", [path, tmp_path], "y")
    refused("mixes tables", [path, save(tmp_path / "z/A", np.ones((3, 3)))], "y")
    refused("pass a glob", tmp_path / "z", "y")
    refused(r"nothing at .*\.csv, given as A", tmp_path / "*.csv", "y")
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    refused("holds text or other objects", tmp_path / "objects.npy", [1, 2])
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log/0.json").touch()
    refused("Delta", tmp_path, "y")
    path.write_bytes(path.read_bytes()[:-9])
    refused("Cannot open A at .*t.parquet", path, "y")


def test_a_damaged_parquet_page(frame, tmp_path):
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table(frame), path, compression=None, write_page_checksum=True)
    path.write_bytes(path.read_bytes()[:999] + b"damage" + path.read_bytes()[1005:])
    with pytest.raises(RuntimeError, match="Could not read A"):
        bgp.lstsq(path, "y")


@pytest.mark.parametrize("kind", ["pandas", "parquet", "csv", "dask", "xarray"])
def test_predict_reuses_the_encoding(frame, tmp_path, kind):
    table = frame.assign(size=np.arange(600) % 3 + 9)
    fit = bgp.lstsq(table, "y", intercept=True, categorical="size")
    new = table[table.shop != "Süd"][["size", "shop", "x"]].reset_index(drop=True)
    new.loc[5, "shop"], new.loc[6, "x"] = None, np.nan
    predicted = fit.predict(stored(new, kind, tmp_path))
    assert isinstance(predicted, np.ndarray if kind == "pandas" else da.Array)
    expected = smf.ols("y ~ x + shop + C(size)", table).fit().predict(new)
    np.testing.assert_allclose(predicted, expected)
    new.loc[77, "shop"] = "nroth"
    with pytest.raises(ValueError, match=r"level 'nroth' at row 77.*'shop'.*Did you mean 'north'"):
        np.asarray(fit.predict(stored(new, kind, tmp_path)))


def test_predict_between_tables_and_arrays(frame):
    fit, encoded = bgp.lstsq(frame, "y"), dummies(frame).drop(columns="y")
    np.testing.assert_allclose(fit.predict(encoded.to_numpy()), encoded @ fit.coef)
    np.testing.assert_allclose(
        bgp.lstsq(encoded.to_numpy(), frame.y).predict(encoded), encoded @ fit.coef
    )
    assert fit.predict(frame[:0]).shape == (0,)
    with pytest.raises(ValueError, match="'x' is a number in the fit, but a timestamp"):
        fit.predict(frame.assign(x=pd.Timestamp(0)))


def test_extras_are_loaded_only_on_use_and_named_when_absent(frame, tmp_path):
    script = f"""
import sys
for name in ("pyarrow", "pandas", "xarray", "s3fs"):
    sys.modules[name] = None
import bgp_dask as bgp
print(bgp.lstsq([[1], [2]], [2, 4]).coef.round(6))
for source in ({str(stored(frame, "csv", tmp_path))!r}, "s3://lake/t.zarr"):
    try:
        options = dict(endpoint_url="http://127.0.0.1:1", key="fake", secret="fake")
        bgp.lstsq(source, "y", storage_options=options)
    except bgp.BGPError as error:
        print(error)
"""
    out = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert out.startswith("[2.]")
    assert "bgp-dask[tables]" in out
    assert "bgp-dask[s3]" in out


@pytest.mark.parametrize("link", ["2024", ".", "2024/rows.csv"])
def test_a_link_never_makes_rows_count_twice(tmp_path, link):
    (tmp_path / "2024").mkdir()
    (tmp_path / "2024/rows.csv").write_text("x,y\n1,2\n2,5\n")
    (tmp_path / ("latest.csv" if link.endswith("csv") else "latest")).symlink_to(tmp_path / link)
    with pytest.raises(ValueError, match="would count twice"):
        bgp.lstsq(tmp_path, "y")


def test_a_target_given_as_a_series_or_a_number():
    frame = pd.DataFrame({"x": [1.0, 2, 4], 2: [2.0, 4, 8]})
    assert bgp.lstsq(frame, 2).coef == pytest.approx([2])
    with pytest.raises(ValueError, match="both a feature and the target"):
        bgp.lstsq(frame, frame[2])
    assert len(bgp.lstsq(frame.assign(x=[1, 0, 0]), frame[2] ** 2).coef) == 2
