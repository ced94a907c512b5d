"""What a design holds for a table: its rows, its encoding and its parts."""

import json

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.sources.registry import list_parts
from bgp_dask.storage.sketch_v1 import decode_encoding, encode_encoding

from ..helpers.designs import dummies, opened, rows_of
from ..helpers.inputs import save


@pytest.fixture(scope="module", params=["csv", "parquet"])
def files(frame, tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("parts")
    for name, rows in {
        "1": frame[:100],
        "2": frame[100:100],
        "3": frame[100:350],
        "10": frame[350:],
    }.items():
        getattr(rows, f"to_{request.param}")(folder / f"part-{name}.{request.param}", index=False)
    (folder / "_SUCCESS").touch()
    return folder


def test_the_encoding_is_plain_values(frame):
    table = frame.assign(on=frame.x > 0, at=pd.Timestamp("2020-01-01"), w=1.0)
    design = opened(table, "y", weights="w", intercept=True)
    encoding = decode_encoding(json.loads(json.dumps(encode_encoding(design.encoding))))
    assert encoding == design.encoding
    assert [(column.name, column.kind, column.levels) for column in encoding.features] == [
        ("x", "number", ()),
        ("shop", "category", ("Süd", "east", "north")),
        ("on", "boolean", ()),
        ("at", "timestamp", ()),
    ]
    assert encoding.feature_names == ("x", "shop=east", "shop=north", "on", "at")
    assert (encoding.spans()["shop"], encoding.weights.name) == (range(1, 3), "w")
    every = opened(table, "y", weights="w", intercept=True, for_keeping=True)
    assert every.encoding.spans()["shop"] == range(1, 4)


def test_parts(frame, files):
    design = opened(files, "y")
    assert [part.rows for part in design.parts] == [100, 0, 250, 250]
    listed = list_parts(files)
    assert [(p.name, p.stamp) for p in listed] == [(p.name, p.stamp) for p in design.parts]
    assert design.opening_passes == listed[0].name.endswith("csv")
    some = opened(files, "y", only=[listed[3].name, listed[0].name])
    np.testing.assert_array_equal(rows_of(some), dummies(pd.concat([frame[350:], frame[:100]])))


@given(cuts=st.lists(st.integers(0, 600), min_size=2, max_size=2, unique=True))
def test_a_range_of_rows_has_its_own_levels(frame, files, cuts):
    start, stop = sorted(cuts)
    expected = dummies(frame[start:stop])
    design = opened(files, "y", row_range=(start, stop))
    assert (design.n_rows, list(design.encoding.feature_names)) == (
        stop - start,
        list(expected)[:-1],
    )
    np.testing.assert_array_equal(rows_of(design), expected)
    np.testing.assert_array_equal(
        rows_of(opened(files, "y"), start, stop), dummies(frame)[start:stop]
    )


def test_a_range_of_an_array_reports_the_sources_row(tmp_path):
    values = np.arange(40.0).reshape(20, 2)
    paths = [save(tmp_path / "a", values[:7]), save(tmp_path / "b", values[7:])]
    design = opened(paths, "x1", row_range=(5, None))
    assert [part.rows for part in design.parts] == [7, 13]
    np.testing.assert_array_equal(rows_of(design), values[5:])
    weights = np.where(np.arange(20) == 12, -1, 1)
    with pytest.raises(bgp.BGPError, match="at row 12,"):
        rows_of(opened(paths, "x1", weights=weights, row_range=(5, None)))


@pytest.mark.parametrize("kind", ["pandas", "dask", "csv", "parquet"])
@pytest.mark.parametrize("beside", [False, True])
def test_levels_come_from_kept_rows(frame, tmp_path, kind, beside):
    table = frame.assign(w=1.0)
    table.loc[[3, 300, 301, 599], "shop"] = ["A no x", "A no y", "A no weight", None]
    table.loc[3, "x"], table.loc[300, "y"], table.loc[301, "w"] = np.nan, np.nan, 0
    source = dd.from_pandas(table, 3) if kind == "dask" else table
    if kind in ("csv", "parquet"):
        getattr(table, f"to_{kind}")(source := tmp_path / f"t.{kind}")
    b, weights = (table.y.to_numpy(), da.from_array(table.w.to_numpy(), 77)) if beside else "yw"
    design = opened(
        source, b, weights=weights, features=["x", "shop"], missing="drop", intercept=True
    )
    expected = dummies(frame.drop([3, 300, 301, 599]), drop_first=True)
    assert list(design.encoding.feature_names) == list(expected)[:-1]
    np.testing.assert_array_equal(rows_of(design), expected)


def test_a_missing_label_counts_though_its_category_has_no_dummy(frame):
    table = frame.assign(shop=["only", None] * 300)
    design = opened(table, "y", intercept=True, missing="drop")
    np.testing.assert_array_equal(rows_of(design), frame[["x", "y"]][::2])
    with pytest.raises(bgp.BGPError, match=r"no value at row 1, column 1 \('shop'\)"):
        rows_of(opened(table, "y", intercept=True))
