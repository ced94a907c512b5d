"""Stores behind a network that fails."""

import itertools
import json
import logging
import pickle
import shutil
import traceback
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import s3fs
from deltalake import write_deltalake

import bgp_dask as bgp
from bgp_dask.ingestion import ingest
from bgp_dask.sources.registry import list_parts

from ..helpers.inputs import save
from ..helpers.oracles import assert_same_fit
from ..helpers.s3 import BUCKET, KEY, SECRET
from ..helpers.sizes import quick_retries

OPTIONS = {"intercept": True, "seed": 1, "sketch_rows": 64}
FAULTS = [500, 503, "drop", "cut"]
KINDS = ["t.zarr", "group.zarr", "t.zarr.zip", "t.parquet", "t.csv", "t.csv.gz", "t.npy", "lake"]
LAKE_KINDS = ["delta", "t.feather", "t.nc"]


@pytest.fixture(autouse=True)
def impatient(monkeypatch, s3):
    quick_retries(monkeypatch, (0, 0, 0))
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    s3.injected.clear()
    yield
    s3.spoil = lambda *_: None


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(np.random.default_rng(2).normal(size=(3000, 3)), columns=["x0", "x1", "x2"])


@pytest.fixture(scope="module")
def expected(table):
    return bgp.lstsq(table.to_numpy(), "x2", **OPTIONS)


@pytest.fixture(scope="module")
def urls(table, s3, tmp_path_factory):
    folder = tmp_path_factory.mktemp("uploads")
    shutil.make_archive(
        folder / "t.zarr", "zip", save(folder / "t.zarr", table.to_numpy(), chunks=(1000, 3))
    )
    ingest(table, folder / "group.zarr")
    table.to_parquet(folder / "t.parquet", row_group_size=1000)
    table.to_csv(folder / "t.csv")
    table.to_csv(folder / "t.csv.gz")
    np.save(folder / "t.npy", table)
    table.to_feather(folder / "t.feather")
    table.to_xarray().to_netcdf(folder / "t.nc", engine="h5netcdf")
    for rows in (table[::-1], table):
        write_deltalake(folder / "delta", rows.reset_index(drop=True), mode="overwrite")
    (folder / "lake").mkdir()
    for i in range(2):
        table[1500 * i :][:1500].to_parquet(folder / f"lake/{i}.parquet")
    return {kind: s3.upload(folder / kind) for kind in KINDS + LAKE_KINDS}


def over_http(s3, url):
    return url.replace("s3:/", s3.endpoint)


@pytest.mark.parametrize("kind", [*KINDS, *LAKE_KINDS, "glob", "http t.zarr", "http t.parquet"])
def test_every_request_fails_at_first(s3, urls, expected, kind):
    url = urls["lake"] + "/*.parquet" if kind == "glob" else urls[kind.removeprefix("http ")]
    url, options = (over_http(s3, url), None) if kind.startswith("http") else (url, s3.options)
    faults, asked = itertools.cycle(FAULTS), Counter()

    def spoil(*request):
        asked[request] += 1
        return next(faults) if asked[request] == 1 else None

    s3.spoil = spoil
    assert_same_fit(bgp.lstsq(url, "x2", storage_options=options, **OPTIONS), expected)
    assert s3.injected


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("scheme", ["s3", "http"])
def test_a_chunk_that_keeps_failing_is_never_the_fill_value(s3, urls, fault, scheme):
    url, options = urls["t.zarr"], s3.options
    if scheme == "http":
        url, options = over_http(s3, url), None
    s3.spoil = lambda method, path: fault if path.endswith("c/2/0") else None
    with pytest.raises(RuntimeError, match="Could not read A at"):
        bgp.lstsq(url, "x2", storage_options=options, absent_chunks="fill", **OPTIONS)
    assert len(s3.injected) >= 4


@pytest.mark.parametrize(
    ("kind", "failing"),
    [
        ("lake", "list-type"),
        ("lake", "1.parquet"),
        ("group.zarr", "x1/zarr.json"),
        ("group.zarr", "list-type"),
        ("t.csv", "t.csv"),
    ],
)
def test_a_failing_listing_or_member_is_never_left_out(s3, urls, kind, failing):
    s3.spoil = lambda method, path: 500 if failing in path else None
    with pytest.raises(RuntimeError, match="Could not read A at"):
        bgp.lstsq(urls[kind], "x2", storage_options=s3.options)


def test_credentials_stay_out_of_everything(s3, urls, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    fit = bgp.lstsq(urls["t.parquet"], "x2", storage_options=s3.options, **OPTIONS)
    lazy = fit.predict(urls["t.parquet"], storage_options=s3.options)
    ingest(urls["t.parquet"], tmp_path / "copy", storage_options=s3.options)
    shown = [
        json.dumps(fit.to_dict()),
        pickle.dumps(fit),
        dict(lazy.dask),
        list_parts(urls["lake"], s3.options),
    ]
    shown += [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    signed = over_http(s3, urls["t.csv"]).replace("//", f"//{KEY}:pass@") + f"?sig={KEY}"
    for status in (403, 500):  # the proxy's errors quote the request's authorisation
        s3.spoil = lambda method, _, status=status: status if method == "GET" else None
        for url, options in ((urls["t.zarr"], s3.options), (signed, None)):
            with pytest.raises(bgp.BGPError) as caught:
                bgp.lstsq(url, "x2", storage_options=options)
            shown.append(traceback.format_exception(caught.value))
    everything = repr([*shown, caplog.text])
    assert "***" in everything
    assert KEY not in everything
    assert SECRET not in everything


def test_ingest_to_an_object_store(s3, urls, expected):
    out = f"s3://{BUCKET}/written.zarr"
    ingest(urls["t.csv"], out, storage_options=s3.options)
    assert_same_fit(bgp.lstsq(out, "x2", storage_options=s3.options, **OPTIONS), expected)
    with pytest.raises(bgp.BGPError, match="already exists"):
        ingest(urls["t.csv"], out, storage_options=s3.options)
    with pytest.raises(bgp.BGPError, match="overlaps the input"):
        ingest(urls["lake"], urls["lake"] + "/new.zarr", storage_options=s3.options)


@pytest.mark.parametrize("where", ["disk", "s3"])
def test_changed_data_is_read_afresh_on_a_long_lived_cluster(s3, table, client, tmp_path, where):
    (tmp_path / "lake").mkdir()
    root = f"s3://{BUCKET}/changing" if where == "s3" else str(tmp_path)
    for version in range(2):
        rows = table.assign(x2=table.x2 + version * table.x0)[: 2000 + 1000 * version]
        save(tmp_path / "t.zarr", rows.to_numpy(), chunks=(1000, 3), overwrite=True)
        rows.to_csv(tmp_path / "t.csv")
        for i in range(len(rows) // 1000):
            rows[1000 * i :][:1000].to_parquet(tmp_path / f"lake/{i}.parquet")
        if where == "s3":
            s3.upload(tmp_path, root)
        for name in ("t.zarr", "t.csv", "lake"):
            fit = bgp.lstsq(
                f"{root}/{name}", "x2", storage_options=s3.options, client=client, **OPTIONS
            )
            assert_same_fit(fit, bgp.lstsq(rows.to_numpy(), "x2", **OPTIONS))
