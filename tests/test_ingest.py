import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bgp_dask as bgp
from bgp_dask.ingestion import ingest

from .helpers.designs import opened, rows_of
from .helpers.processes import bgp_dask
from .helpers.sizes import small_ingested_chunks


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": rng.normal(size=2500),
            "km/h": pd.array(rng.integers(0, 9, 2500), "Int64"),
            "shop": rng.choice(["north", "NA", "Süd"], 2500),
            "Shop": pd.array(rng.random(2500) < 0.5, "boolean"),
            "at": pd.to_datetime(rng.integers(0, 10**9, 2500), unit="s"),
            "zarr.json": 0.0,
        }
    )
    for j in range(5):
        table.iloc[j, j] = None
    table.iloc[1000:2000, 0] = np.nan
    return table


@pytest.mark.parametrize("remote", [False, True])
def test_names_kinds_levels_and_values_survive(table, tmp_path, monkeypatch, client, remote):
    small_ingested_chunks(monkeypatch, 300)
    ingest(table, tmp_path / "t.zarr", client=client if remote else None)
    options = {"missing": "drop", "absent_chunks": "raise"}
    copy, original = (opened(source, "y", **options) for source in (tmp_path / "t.zarr", table))
    assert copy.encoding == original.encoding
    np.testing.assert_array_equal(rows_of(copy), rows_of(original))
    dataset = xr.open_zarr(tmp_path / "t.zarr", consolidated=False)
    np.testing.assert_array_equal(dataset["at"], table["at"])
    assert os.listdir(tmp_path) == ["t.zarr"]


def test_the_commands(tmp_path):
    rows = [f"u{i};{i % 3};{i},5;{2 * i + 7 * (i % 3 == 2)},0" for i in range(2100)]
    (tmp_path / "t.csv").write_text("\n".join(["id;month;x;y", *rows]))
    flags = ["--categorical", "month", "--csv-options", '{"decimal": ","}']
    done = bgp_dask("ingest", "t.csv", "--out", "t.zarr", *flags, cwd=tmp_path)
    assert (done.returncode, "month: category of 3 levels" in done.stdout) == (0, True)
    assert "Left out the column 'id'" in done.stderr
    for source, passes in ((["t.zarr"], 1), (["t.csv", "--features", "month,x", *flags], 2)):
        fit = json.loads(bgp_dask("fit", *source, "--target", "y", "--json", cwd=tmp_path).stdout)
        assert (fit["feature_names"], fit["passes"]) == (["month=1", "month=2", "x"], passes)
        np.testing.assert_allclose(fit["coef"], [0, 7, 2], atol=1e-9)


@pytest.mark.parametrize(
    ("source", "out"),
    [
        ("lake", "lake"),
        ("lake", "lake/new.zarr"),
        ("lake", "link/deep/new.zarr"),
        ("lake/t.parquet", "lake/t.parquet"),
        ("lake/t.parquet", "lake"),
        ("lake/*", "lake/new.zarr"),
        (["lake/t.parquet", "other"], "other/../other/new"),
    ],
)
def test_an_output_that_overlaps_an_input(table, tmp_path, monkeypatch, source, out):
    monkeypatch.chdir(tmp_path)
    for folder in ("lake", "other"):
        os.mkdir(folder)
        table.to_parquet(f"{folder}/t.parquet")
    os.symlink("lake", "link")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="overlaps the input"):
        ingest(source, out)
    assert sorted(tmp_path.rglob("*")) == before


def test_nothing_is_replaced_and_a_failure_leaves_nothing(table, tmp_path):
    (tmp_path / "mine").write_text("precious")
    with pytest.raises(ValueError, match="already exists"):
        ingest(table, tmp_path / "mine")
    with pytest.raises(ValueError, match="Cannot write"):
        ingest(table, tmp_path / "mine/below")

    def interrupt(stage, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ingest(table, tmp_path / "new", progress=interrupt)
    with pytest.raises(bgp.BGPError, match="an array, not a table"):
        ingest(np.ones((3, 3)), tmp_path / "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
