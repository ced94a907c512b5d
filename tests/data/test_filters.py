"""`where`, against DuckDB, and what it leaves unread."""

import warnings
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from hypothesis import given, settings
from hypothesis import strategies as st

import bgp_dask as bgp

from ..helpers.panels import assert_agree, dense, panel, write_files

pytestmark = pytest.mark.usefixtures("one_thread")
DATA = panel(n=900).sort_values(["year", "day"], ignore_index=True)
HOLES = DATA.assign(
    z=DATA.z.where(DATA.index % 7 > 0),
    state=DATA.state.where(DATA.index % 11 > 0),
    day=DATA.day.where(DATA.year != 2009),
    band=(DATA.index // 200).where(DATA.index % 5 > 0),
    order=DATA.index,
)


@pytest.fixture(scope="module")
def lakes(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("lakes"), pa.table(HOLES)
    pq.write_table(table, folder / "groups.parquet", row_group_size=100)
    pq.write_to_dataset(table, folder / "hive", ["year"])
    for rows in (table[:300], table[300:600], table[600:]):
        write_deltalake(folder / "delta", rows, partition_by=["sector"], mode="append")
    HOLES.to_csv(folder / "t.csv", index=False)
    return [HOLES, *(folder / name for name in ("groups.parquet", "hive", "delta", "t.csv"))]


signs = st.sampled_from(["<", "<=", "=", "!=", ">=", ">"])
comparisons = st.builds(
    str.format,
    st.sampled_from(
        [
            *["year {} 2009", "2010.5 {} year", "z {} 1", "band {} 2", '"order" {} 299', "z {} w"],
            *["state {} 's07'", "sector {} 'mill'", "day {} '2020-06-01'", "year(day) {} 2020"],
            *["day {} timestamp '2020-06-01 09:30:00'", "year - band {} 2008", "floor(band) {} 1"],
        ]
    ),
    signs,
)
others = st.sampled_from(
    [
        *["year in (2005, 2011)", "band not in (0, 3)", "sector in ('mill', 'mine')", '"union"'],
        *["day is null", "band is not null", "state is null", "year between 2007 and 2009"],
        *["band not between 1 and 2", "day < date '2020-01-01'", "state not in ('s00', 's03')"],
    ]
)
filters = st.recursive(
    comparisons | others,
    lambda f: st.builds(
        str.format, st.sampled_from(["({} and {})", "({} or {})", "not ({})", "{} or {}"]), f, f
    ),
    max_leaves=4,
)


@settings(max_examples=40)
@given(filters)
def test_the_kept_rows_are_sqls(lakes, where):
    kept = duckdb.from_arrow(pa.table(HOLES)).filter(where).df()
    for source in lakes:
        arguments = {"formula": "y ~ 0 + w", "data": source, "where": where.replace('"', "`")}
        if kept.empty:
            with pytest.raises(bgp.BGPError, match=r"No row.*where"):
                bgp.regress(**arguments)
            continue
        fit = bgp.regress(**arguments)
        assert (fit.n_rows, fit.n_dropped) == (len(kept), 0)
        np.testing.assert_allclose(fit.coef, kept.w @ kept.y / (kept.w @ kept.w))


def assert_fits_only(source, where, rows, **options):
    for formula in ("y ~ x + sector", "y ~ center(x) | firm"):
        fit = bgp.regress(formula, source, where=where, **options)
        expected = bgp.regress(formula, rows)
        pd.testing.assert_frame_equal(fit.table(), expected.table(), rtol=1e-8)
    with pytest.raises(bgp.BGPError):
        bgp.regress("y ~ x", source, **options)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_partitions_that_cannot_match_are_not_opened(tmp_path, suffix):
    for year, rows in DATA.groupby("year"):
        (path := tmp_path / f"year={year}" / f"0.{suffix}").parent.mkdir()
        getattr(rows.drop(columns="year"), f"to_{suffix}")(path, index=False)
        if year < 2014:
            path.write_bytes(b"\0 ruined")
    assert_fits_only(tmp_path, "year >= 2014 and z > 0.3", DATA.query("year >= 2014 and z > 0.3"))
    with pytest.raises(bgp.BGPError, match=r"No row.*where"):
        bgp.regress("y ~ x", f"{tmp_path}/year=201[45]", where="year == 2015.5")


def test_delta_files_are_ruled_out_by_the_log(tmp_path):
    write_deltalake(tmp_path, pa.table(DATA[DATA.year < 2012]))
    (early,) = DeltaTable(tmp_path).file_uris()
    write_deltalake(tmp_path, pa.table(DATA[DATA.year >= 2012]), mode="append")
    Path(early).write_bytes(b"\0 ruined")
    assert_fits_only(tmp_path, "year > 2011", DATA[DATA.year > 2011])


def ruin(path, is_unread):
    metadata, content = pq.read_metadata(path), bytearray(path.read_bytes())
    for i, j in np.ndindex(metadata.num_row_groups, metadata.num_columns):
        if is_unread(i, (chunk := metadata.row_group(i).column(j)).path_in_schema):
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            content[start : start + 20] = b"\xff" * 20
    path.write_bytes(content)


def test_other_row_groups_and_columns_are_not_read(tmp_path, client):
    data, path = DATA.sort_values("day", ignore_index=True), tmp_path / "t.parquet"
    data.to_parquet(path, row_group_size=100)
    used = ("x", "y", "day", "sector", "firm")
    ruin(path, lambda group, name: group not in (0, 4, 5) or name not in used)
    where = f"day between '{data.day[410]}' and '{data.day[590]}' or day <= '{data.day[90]}'"
    rows = data[data.day.between(data.day[410], data.day[590]) | (data.day <= data.day[90])]
    assert_fits_only(path, where, rows)
    assert_fits_only(path, where, rows, client=client)


def test_an_error_after_skipped_rows_has_the_files_own_row_number(tmp_path):
    data = DATA.assign(x=DATA.x.where(DATA.index != 850))
    data.to_parquet(tmp_path / "t.parquet", row_group_size=100)
    with pytest.raises(bgp.BGPError, match="'x' has no value at row 850"):
        bgp.regress("y ~ x", tmp_path / "t.parquet", where="year > 2012", missing="raise")


@pytest.mark.parametrize("terms", ["x + state", "x * state", "0 + state", "x + C(year)"])
def test_levels_and_the_baseline_come_from_the_kept_rows(tmp_path, terms):
    data = DATA.sort_values("state", ascending=False, ignore_index=True)
    data.loc[data.state == "s01", "y"] = np.nan
    data.loc[data.state == "s02", "w"] = 0
    where = "state != 's00' and year > 2005"
    fit = bgp.regress(f"y ~ {terms}", write_files(data, tmp_path), where=where, weights="w")
    expected = dense(f"y ~ {terms}", data.query("state > 's02' and year > 2005"), "w")
    assert [*fit.table().index] == [*expected.params.index]
    assert_agree(fit, expected.params, expected.cov_params())


@pytest.mark.parametrize("effects", ["", " | firm"])
@pytest.mark.parametrize("rows", [900, 9000])
def test_a_row_that_is_filtered_out_may_hold_anything(effects, rows):
    clean = panel(n=rows)
    data, spoilt = clean.copy(), clean.year < 2008
    data.loc[spoilt, ["x", "z", "w", "sector"]] = np.inf, 0, -1, None
    data.loc[clean.year == 2006, "w"] = np.inf
    formula, options = "y ~ x + log(z) + sector" + effects, {"weights": "w", "missing": "raise"}
    with warnings.catch_warnings(action="error"):
        fit = bgp.regress(formula, data, where="year >= 2008", **options)
    expected = bgp.regress(formula, clean[~spoilt], **options)
    pd.testing.assert_frame_equal(fit.table(), expected.table(), rtol=1e-8)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("yaer > 2010", r"In where, at character 1: .*Did you mean 'year'"),
        ("sector == mill", "Put a text in quotes"),
        ("sector == ‘mill’", "straight quotes"),
        ("year > 2010 adn z < 1", "Did you mean 'and'"),
        ("year > '2010'", "cannot be compared"),
        ("day > 2020-01-01", "Write a date in quotes"),
        ("day > '31/01/2020'", "is no date"),
        ("z == null", "is null"),
        ("year", "Compare it with something"),
        ("sector > 3", "holds text such as"),
        ("center(z) > 0", "belongs in a term"),
        ("", "expected a column"),
        (DATA.z > 1, "must be text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "mask",
)
def test_refusals(where, message):
    with pytest.raises(bgp.BGPError, match=message):
        bgp.regress("y ~ x", DATA, where=where)
