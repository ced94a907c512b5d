"""The flights table gives one fit as every kind of source, and statsmodels' at full accuracy."""

import shutil

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import statsmodels.formula.api as smf
import zarr

import bgp_dask as bgp
from bgp_dask.ingestion import ingest

from .helpers.inputs import ORIGINAL, save
from .helpers.oracles import assert_same_fit

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning",
    "ignore:Sending large graph",
    "ignore::zarr.errors.UnstableSpecificationWarning",
)

FEATURES = ["dep_delay", "air_time", "distance", "hour", "carrier", "origin", "month"]
SKETCH = {
    "intercept": True,
    "missing": "drop",
    "seed": 3,
    "sketch_rows": 1024,
    "absent_chunks": "fill",
}
TABLE = SKETCH | {"features": FEATURES, "categorical": ["month"]}


@pytest.fixture(scope="module")
def flights():
    """In the order of its months, as a partitioned dataset is read."""
    table = pd.read_csv(ORIGINAL, usecols=[*FEATURES, "arr_delay"])
    return table.sort_values("month", kind="stable", ignore_index=True)


@pytest.fixture(scope="module")
def expected(flights):
    return bgp.lstsq(flights, "arr_delay", **TABLE)


def parquet(table, path):
    table.to_parquet(path, row_group_size=50_001)
    return path


def text(table, path, delimiter=","):
    with pa.output_stream(path) as stream:
        pyarrow.csv.write_csv(
            pa.table(table), stream, pyarrow.csv.WriteOptions(delimiter=delimiter)
        )
    return path


def partitioned(table, folder):
    table.to_parquet(folder / "lake", partition_cols=["month"], index=False)
    return folder / "lake"


def group(table, path, **options):
    dataset = table.astype({"carrier": object, "origin": object}).to_xarray()
    dataset.to_zarr(path, encoding={name: {"chunks": 70_000} for name in table}, **options)
    return path


def groups(table, folder):
    group(table[:100_000], folder / "2.zarr", zarr_format=2)
    group(table[100_000:], folder / "10.zarr", consolidated=False)
    return folder / "*.zarr"


def zipped(table, folder):
    return shutil.make_archive(folder / "t.zarr", "zip", group(table, folder / "t.zarr"))


def ingested(table, folder):
    ingest(table, folder / "t.zarr", categorical="month")
    return folder / "t.zarr"


TABLES = {
    "parquet": lambda table, folder: parquet(table, folder / "t.parquet"),
    "partitioned": partitioned,
    "csv": lambda table, folder: text(table, folder / "t.csv"),
    "tsv.gz": lambda table, folder: text(table, folder / "t.tsv.gz", "\t"),
    "csv and parquet": lambda table, folder: [
        text(table[:999], folder / "t.csv"),
        parquet(table[999:], folder / "t.parquet"),
    ],
    "dask": lambda table, folder: dd.from_pandas(table, 5),
    "arrow": lambda table, folder: pa.table(table),
    "categories": lambda table, folder: table.convert_dtypes().astype({"carrier": "category"}),
    "xarray": lambda table, folder: table.to_xarray(),
    "zarr groups 2 and 3": groups,
    "zipped group": zipped,
    "ingested": ingested,
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables(flights, expected, tmp_path, kind):
    fit = bgp.lstsq(TABLES[kind](flights, tmp_path), "arr_delay", **TABLE)
    assert fit.feature_names == expected.feature_names
    assert_same_fit(fit, expected)


@pytest.mark.parametrize("kind", ["pandas", "dask", "xarray", "csv", "partitioned"])
def test_tables_on_a_cluster(flights, expected, tmp_path, client, kind):
    source = flights if kind == "pandas" else TABLES[kind](flights, tmp_path)
    assert_same_fit(bgp.lstsq(source, "arr_delay", client=client, **TABLE), expected)


def test_an_object_store(flights, expected, tmp_path, s3):
    url = s3.upload(partitioned(flights, tmp_path))
    assert_same_fit(bgp.lstsq(url, "arr_delay", storage_options=s3.options, **TABLE), expected)


@pytest.mark.parametrize("kind", ["npy", "zarr"])
def test_arrays_of_pandas_dummies(flights, expected, tmp_path, kind):
    table = pd.get_dummies(flights[FEATURES], columns=FEATURES[4:], prefix_sep="=", drop_first=True)
    assert list(table) == expected.feature_names
    if kind == "npy":
        np.save(path := tmp_path / "A.npy", table.to_numpy(np.float32))
    else:
        path = zarr.open(save(tmp_path / "A", table.to_numpy(np.float32), chunks=(30_000, 12)))
    assert_same_fit(bgp.lstsq(path, flights.arr_delay, **SKETCH), expected)


def test_the_original_file_matches_statsmodels(flights):
    formula = "arr_delay ~ dep_delay + air_time + distance + hour + carrier + origin + C(month)"
    oracle = smf.ols(formula, flights).fit()
    fit = bgp.lstsq(ORIGINAL, "arr_delay", accuracy="full", **TABLE)
    names = [
        name.replace("month", "C(month)").replace("=", "[T.") + "]" * ("=" in name)
        for name in fit.feature_names
    ]
    assert (fit.n_rows, {"Intercept", *names}) == (oracle.nobs, set(oracle.params.index))
    np.testing.assert_allclose(fit.coef, oracle.params[names], rtol=1e-8)
    np.testing.assert_allclose(fit.std_error, oracle.bse[names], rtol=1e-8)
    np.testing.assert_allclose(fit.intercept, oracle.params["Intercept"], rtol=1e-8)
    np.testing.assert_allclose(fit.predict(flights[::99]), oracle.predict(flights[::99]), atol=1e-7)


def test_tail_numbers_are_refused():
    with pytest.raises(bgp.BGPError, match=r"'tailnum' of A has more than 2,000 levels.*features"):
        bgp.lstsq(ORIGINAL, "arr_delay", missing="drop")
