"""The same data gives the same design, and the same predictions, from every source."""

import itertools
import tempfile
from pathlib import Path

import dask.dataframe as dd
import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.ingestion import ingest

from ..helpers.designs import opened, rows_of
from ..helpers.oracles import assert_same_fit

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore::zarr.errors.UnstableSpecificationWarning"
)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def stream_file(frame, path):
    with pa.ipc.new_stream(str(path), arrow(frame).schema) as writer:
        writer.write_table(arrow(frame), max_chunksize=7)


def grid(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes("str"), object)).to_xarray()


def parts(frame, path):
    """Each has the types that pandas gives to its own values."""
    path.mkdir()
    for i, some in enumerate([frame[:0], frame[:1], frame[1:9], frame[9:]]):
        some.assign(**dict.fromkeys(some.columns[some.isna().all()], np.nan)).to_parquet(
            path / f"{i}.parquet", index=False
        )


def written(write, suffix=""):
    def door(frame, folder):
        write(frame, path := folder / f"table{suffix}")
        return path

    return door


DOORS = {
    "pandas": lambda frame, _: frame,
    "dask": lambda frame, _: dd.from_pandas(frame, 3),
    "arrow": lambda frame, _: pa.Table.from_pandas(frame.set_index(frame.index * 0.5)),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "polars lazy": lambda frame, _: pl.from_pandas(frame).lazy(),
    "duckdb": lambda frame, _: duckdb.from_arrow(arrow(frame)),
    "stream": lambda frame, _: arrow(frame).to_reader(max_chunksize=5),
    "dataset": lambda frame, _: ds.dataset(arrow(frame)),
    "xarray": lambda frame, _: grid(frame),
    "parquet": written(
        lambda frame, path: frame.to_parquet(path, row_group_size=len(frame) // 3), ".parquet"
    ),
    "int96": written(
        lambda f, path: pq.write_table(arrow(f), path, flavor="spark", store_schema=False), ".pq"
    ),
    "parts": written(parts),
    "csv": written(lambda frame, path: frame.to_csv(path, index=False), ".csv"),
    "feather": written(
        lambda f, path: feather.write_feather(f, path, chunksize=len(f) // 3), ".feather"
    ),
    "ipc of polars": written(lambda frame, path: pl.from_pandas(frame).write_ipc(path)),
    "ipc stream": written(stream_file, ".arrow"),
    "delta": written(lambda frame, path: deltalake.write_deltalake(path, arrow(frame))),
    "zarr": written(lambda frame, path: grid(frame).to_zarr(path), ".zarr"),
    "netcdf": written(lambda frame, path: grid(frame).to_netcdf(path, engine="h5netcdf"), ".nc"),
    "classic netcdf": written(lambda f, path: grid(f).to_netcdf(path, engine="scipy"), ".nc"),
    "ingested": written(ingest, ".zarr"),
}
ROWS, WORDS = 24, ["Süd", "a b", "east"]


@st.composite
def tables(draw):
    """A frame, the options, and by hand its design's names and rows."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    kinds = draw(st.permutations(["number", "count", "flag", "time", "word", "code"]))
    gaps = {kind: draw(st.sets(st.integers(0, ROWS - 1), max_size=2)) for kind in kinds}
    gaps["flag"] = set()
    kept = np.delete(np.arange(ROWS), [*set().union(*gaps.values())])
    frame, design = pd.DataFrame(index=range(ROWS)), {}
    for kind in kinds:
        whole = rng.integers(0, 3, ROWS)
        numbers = {"number": rng.normal(size=ROWS), "flag": whole % 2, "time": whole * 90_001 - 7}
        numbers = numbers.get(kind, whole * 7)
        frame[kind] = {
            "flag": numbers == 1,
            "time": pd.to_datetime(numbers, unit="s").as_unit("us"),
            "word": np.take(WORDS, whole),
        }.get(kind, numbers)
        frame[kind] = frame[kind].mask(frame.index.isin(gaps[kind]))
        if kind in ("word", "code"):
            levels = WORDS if kind == "word" else [0, 7, 14]
            design |= {f"{kind}={levels[j]}": whole == j for j in sorted({*whole[kept]})}
        else:
            design[kind] = numbers
    frame["y"] = rng.normal(size=ROWS)
    options = {"features": kinds, "categorical": ["code"], "missing": "drop"}
    return frame, options, [*design], np.column_stack([*design.values(), frame.y])[kept]


@pytest.mark.parametrize("door", DOORS)
@settings(max_examples=4)
@given(table=tables())
def test_the_same_design(door, table, tmp_path, one_thread):
    frame, options, names, rows = table
    design = opened(DOORS[door](frame, Path(tempfile.mkdtemp(dir=tmp_path))), "y", **options)
    assert list(design.encoding.feature_names) == names
    np.testing.assert_array_equal(rows_of(design), rows)


@pytest.fixture(scope="module")
def sales():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"a": rng.normal(size=9000), "b": rng.normal(size=9000)})
    frame["shop"] = rng.choice(WORDS, 9000)
    return frame.assign(y=frame.a - 2 * frame.b + (frame.shop == "east") + rng.normal(size=9000))


@pytest.mark.parametrize("door", sorted(DOORS.keys() - {"ipc stream", "stream"}))
def test_the_same_fit_prediction_and_score(door, sales, tmp_path):
    folders = (tmp_path / str(i) for i in itertools.count())

    def source(frame):
        (folder := next(folders)).mkdir()
        return DOORS[door](frame, folder)

    table = source(sales)
    for options in ({"method": "gram"}, {"sketch_rows": 64, "seed": 1}):
        options |= {"intercept": True, "features": ["a", "b", "shop"]}
        assert_same_fit(bgp.lstsq(table, "y", **options), bgp.lstsq(sales, "y", **options))
    model = bgp.SketchedLinearRegression(accuracy="full").fit(table, "y")
    new = sales[["y", "shop", "b", "a"]][:50]
    dense = np.c_[np.ones(9000), sales.a, sales.b, pd.get_dummies(sales.shop, drop_first=True)]
    expected = dense[:50] @ np.linalg.lstsq(dense, sales.y)[0]
    np.testing.assert_allclose(model.predict(table := source(new)), expected)
    score = 1 - ((new.y - expected) ** 2).mean() / new.y.var(ddof=0)
    assert model.score(table, "y") == pytest.approx(score)


@pytest.mark.parametrize("door", ["pandas", "dask", "arrow", "parquet", "feather", "stream"])
@pytest.mark.parametrize("frequency", ["M", "Q-MAR", "W"])
def test_periods_are_levels(door, frequency, tmp_path):
    periods = pd.PeriodIndex(["2024-05-02", None, "2023-01-09", "2024-05-02"], freq=frequency)
    frame = pd.DataFrame({"p": periods, "y": [1.0, 2, 3, 4]})
    design = opened(DOORS[door](frame, tmp_path), "y", missing="drop")
    assert design.encoding.feature_names == (f"p={periods[2]}", f"p={periods[0]}")
    assert rows_of(design).tolist() == [[0, 1, 1], [1, 0, 3], [0, 1, 4]]


def test_periods_whose_type_this_process_does_not_know():
    notes = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "M"}'}
    schema = pa.schema([pa.field("p", pa.int64(), metadata=notes), ("y", pa.float64())])
    design = opened(pa.table([[0, 13], [1.0, 2]], schema=schema), "y")
    assert design.encoding.feature_names == ("p=1970-01", "p=1971-02")


def test_int96_times_outside_the_range_of_nanoseconds(tmp_path):
    times = np.array(["0001-01-01", "1600-03-01T00:00:00.5", "9999-12-31T23:59:59"], "M8[ms]")
    table = pa.table({"t": times, "y": [1, 2, 3]})
    pq.write_table(table, tmp_path / "t.parquet", flavor="spark", store_schema=False)
    assert rows_of(opened(tmp_path, "y"))[:, 0].tolist() == (times.astype(int) / 1000).tolist()


@pytest.mark.parametrize("door", ["pandas", "dask", "parquet"])
@pytest.mark.parametrize("label", [3, np.int64(3)])
def test_a_number_that_labels_a_column(door, label, tmp_path):
    frame = pd.DataFrame([[1.0, 0, 2], [0, 1, 5], [1, 1, 7]], columns=[1, 2, 3])
    fit = bgp.lstsq(source := DOORS[door](frame, tmp_path), label)
    assert fit.coef.tolist() == pytest.approx([2, 5])
    assert fit.predict(source).shape == (3,)
    if door == "parquet":
        with pytest.warns(bgp.BGPWarning, match="1 was taken as a position.*column '2'"):
            assert bgp.lstsq(source, label, features=[1]).feature_names == ["2"]
