"""Kept columns hold what the source holds, to the last digit."""

import datetime
import decimal
import uuid

import dask.dataframe as dd
import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import xarray as xr

import bgp_dask as bgp

from ..helpers.inputs import save

LONG = [2**62 + 1, 2**62 + 2, -(2**53) - 1]
TIMES = np.array(["2024-01-31T09:30:00.123456789", "NaT", "1969-12-31"], "M8[ns]")
TABLE = pa.table(
    {
        "x": [1, 2, 3],
        "g": ["a", "b", "a"],
        "id": LONG,
        "gappy": pa.array([2**60 + 1, None, 7]),
        "code": ["007", None, "NA"],
        "time": pa.array(TIMES).cast(pa.timestamp("ns", "Asia/Tokyo")),
        "day": [datetime.date(2024, 2, 29), None, datetime.date(1900, 1, 1)],
        "flag": [True, None, False],
        "single": pa.array([0.1, 0.2, None], pa.float32()),
        "price": [decimal.Decimal("12345678901234567.89"), None, decimal.Decimal("0.10")],
    }
)
_FITTED = pd.DataFrame({"x": [1, 2, 3, 5], "g": list("abab"), "y": [2, 14, 6, 20]})


@pytest.fixture(params=["lstsq", "regress"], scope="module")
def fit(request):
    if request.param == "lstsq":
        return bgp.lstsq(_FITTED, "y", intercept=True)
    return bgp.regress("y ~ x + g", _FITTED)


def kept(fit, source, folder, keep):
    fit.predict(source, out := folder / "out.parquet", keep)
    table = pq.read_table(out)
    np.testing.assert_allclose(table["prediction"], [2, 14, 6])
    return table.drop_columns("prediction")


def _in_files(folder, write=pq.write_table):
    (folder / "in").mkdir()
    write(TABLE[:2], folder / "in/0")
    write(TABLE[2:], folder / "in/1")
    return folder / "in"


_SOURCES = {
    "parquet": _in_files,
    "feather": lambda folder: _in_files(folder, pyarrow.feather.write_feather),
    "arrow": lambda _: TABLE,
    "stream": lambda _: TABLE.to_reader(1),
    "polars": lambda _: pl.from_arrow(TABLE).lazy(),
    "pandas": lambda _: TABLE.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get),
    "dask": lambda _: dd.from_pandas(TABLE.to_pandas(types_mapper=pd.ArrowDtype), 2),
}


@pytest.mark.parametrize("source", _SOURCES)
def test_typed_sources(fit, source, tmp_path):
    found = kept(fit, _SOURCES[source](tmp_path), tmp_path, TABLE.column_names)
    texts = [field.name for field in TABLE.schema if field.type == pa.string()]
    assert found.drop_columns(texts).equals(TABLE.drop_columns(texts))
    assert found.select(texts).to_pydict() == TABLE.select(texts).to_pydict()


def test_types_that_no_fit_could_use(fit, tmp_path):
    odd = {
        "key": pa.array([uuid.UUID(int=i).bytes for i in range(3)], pa.binary(16)),
        "tags": [["a"], [], None],
        "place": [{"lat": 1.5}, None, {"lat": 2.5}],
    }
    pq.write_table(pa.table(TABLE.select(["x", "g"]).to_pydict() | odd), tmp_path / "in.parquet")
    found = kept(fit, tmp_path / "in.parquet", tmp_path, [*odd])
    assert found.to_pydict() == pa.table(odd).to_pydict()
    with pytest.raises(ValueError, match=r"cannot keep 'tags'.*Write Parquet"):
        fit.predict(tmp_path / "in.parquet", tmp_path / "out.zarr", "tags")


def test_files_whose_types_differ(fit, tmp_path):
    (tmp_path / "in").mkdir()
    first = {"id": pa.array([1, 2], pa.int8()), "note": pa.nulls(2), "odd": [1, 2]}
    second = {"ID": [2**60 + 1], "note": pa.array(["hi"]).dictionary_encode(), "odd": ["3"]}
    pq.write_table(pa.table({"x": [1, 2], "g": ["a", "b"]} | first), tmp_path / "in/0.parquet")
    pq.write_table(pa.table(second | {"x": [3], "g": ["a"]}), tmp_path / "in/1.parquet")
    with pytest.raises(ValueError, match="stored as int64 and string in different files"):
        kept(fit, tmp_path / "in", tmp_path, "odd")
    found = kept(fit, tmp_path / "in", tmp_path, ["id", "note"]).to_pydict()
    assert found == {"id": [1, 2, 2**60 + 1], "note": [None, None, "hi"]}


def test_csv_and_folders_get_the_type_that_loses_nothing(fit, tmp_path):
    header = "x,g,id,zip,late,share,huge,day,country,gap\n"
    lines = {
        "year=2023/area=007": f"1,a,{LONG[0]},10001,1,1,1,2024-02-29,NA,NA\n"
        f"2,b,{LONG[1]},02134,2,0.25,{10**30},,FR,4\n",
        "year=2024/area=120": f"3,a,{LONG[2]},94110,3b,2,3,1900-01-01,,\n",
    }
    for folder, text in lines.items():
        (tmp_path / "in" / folder).mkdir(parents=True)
        (tmp_path / "in" / folder / "0.csv").write_text(header + text)
    expected = {
        "x": [1, 2, 3],
        "id": LONG,
        "zip": ["10001", "02134", "94110"],
        "late": ["1", "2", "3b"],
        "share": [1.0, 0.25, 2.0],
        "huge": ["1", str(10**30), "3"],
        "day": TABLE["day"],
        "country": ["NA", "FR", None],
        "gap": [None, 4, None],
        "year": [2023, 2023, 2024],
        "area": ["007", "007", "120"],
    }
    assert kept(fit, tmp_path / "in", tmp_path, [*expected]).equals(pa.table(expected))


def test_a_delta_table(fit, tmp_path):
    table = TABLE.select(["x", "g", "id"]).append_column("batch", pa.array(["1"] * 3))
    deltalake.write_deltalake(tmp_path / "in", table, partition_by="batch")
    assert kept(fit, tmp_path / "in", tmp_path, ["id", "batch"]).equals(table.select([2, 3]))
    with pytest.raises(ValueError, match="overlaps"):
        fit.predict(deltalake.DeltaTable(tmp_path / "in"), tmp_path / "in/out.zarr")


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
@pytest.mark.parametrize("stored", [False, True])
def test_variables(fit, stored, tmp_path):
    columns = {"x": [1, 2, 3], "g": np.array(list("aba"), object), "id": LONG}
    columns |= {"flag": [True, False, True], "time": TIMES.astype("M8[ms]")}
    source = xr.Dataset({name: ("row", values) for name, values in columns.items()})
    if stored:
        source.to_zarr(source := tmp_path / "in.zarr", consolidated=False)
    assert kept(fit, source, tmp_path, [*columns]).to_pydict() == pa.table(columns).to_pydict()


def test_named_arrays(tmp_path):
    ids = save(tmp_path / "id.zarr", np.array(LONG), chunks=(2,))
    arrays = {"x": [1, 2, 3], "g": list("aba"), "id": ids, "time": TIMES, "wide": np.eye(3)}
    fit = bgp.regress("y ~ x + g", _FITTED)
    with pytest.raises(ValueError, match="block of numbers"):
        kept(fit, arrays, tmp_path, "wide")
    expected = pa.table({"id": LONG, "time": TIMES, "x": [1, 2, 3]})
    assert kept(fit, arrays, tmp_path, expected.column_names).equals(expected)


def test_an_id_that_would_lose_digits_is_refused(tmp_path):
    fit = bgp.regress("y ~ x", _FITTED)
    with pytest.raises(ValueError, match="lose digits"):
        fit.predict(xr.Dataset({"x": ("row", LONG)}), tmp_path / "out.zarr", "x")
    assert not [*tmp_path.iterdir()]


def test_into_zarr(fit, tmp_path):
    table = TABLE.append_column("a/b", pa.array([True, False, True]))
    fit.predict(table, tmp_path / "out.zarr", table.column_names)
    with xr.open_zarr(tmp_path / "out.zarr", consolidated=False, chunks=None) as found:
        assert found.id.values.tolist() == LONG
        assert found.code.values.tolist() == ["007", "", "NA"]
        assert found.price.values.tolist() == ["12345678901234567.89", "", "0.10"]
        np.testing.assert_array_equal(found.time, TIMES)
        np.testing.assert_array_equal(found.day, np.array(TABLE["day"].to_pylist(), "M8[s]"))
        np.testing.assert_array_equal(found.gappy, [2.0**60, np.nan, 7])
        np.testing.assert_array_equal(found.flag, [1, np.nan, 0])
        np.testing.assert_array_equal(found.single, np.float32([0.1, 0.2, np.nan]))
    again = kept(fit, tmp_path / "out.zarr", tmp_path, ["a/b", "flag", "code"])
    assert again.equals(table.select(["a/b", "flag", "code"]))
