"""Kills, failures and races while a fit or its predictions are written."""

import itertools
import resource
import shutil
import threading

import numpy as np
import pandas as pd
import pytest
import zarr

import bgp_dask as bgp

from ..helpers.fits import fitted, rows
from ..helpers.panels import write_files
from ..helpers.processes import in_child, killed_at
from ..helpers.s3 import BUCKET

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of forking
both_formats = pytest.mark.parametrize("suffix", ["parquet", "zarr"])
MANY = pd.DataFrame({"id": np.arange(20_000), "x": np.arange(20_000) / 2})


@pytest.fixture(scope="module")
def doubling():
    return bgp.lstsq(pd.DataFrame({"x": [1.0, 2.0], "y": [2.0, 4.0]}), "y")


def assert_whole(out):
    found = pd.read_parquet(out) if out.suffix == ".parquet" else zarr.open_group(out, mode="r")
    np.testing.assert_array_equal(found["id"][:], MANY.id)
    np.testing.assert_allclose(found["prediction"][:], MANY.id)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("replacing", [False, True])
def test_a_kill_at_each_step_of_saving(replacing, tmp_path):
    old, new, path, outcomes = fitted("exact"), fitted("dot"), tmp_path / "model.fit", []
    for step in itertools.count(1):
        path.unlink(missing_ok=True)
        if replacing:
            old.save(path)
        killed = killed_at(step, tmp_path, lambda: new.save(path, overwrite=replacing))
        outcomes.append(bgp.open_fit(path).summary() if path.exists() else None)
        new.save(path, overwrite=path.exists())
        assert names_in(tmp_path) == ["model.fit"]
        if not killed:
            break
    states = [state for state, _ in itertools.groupby(outcomes[:-1])]
    assert states == [old.summary() if replacing else None, new.summary()]


@both_formats
def test_a_kill_at_each_step_of_scoring(doubling, suffix, tmp_path):
    out, outcomes = tmp_path / f"own/out.{suffix}", []

    def score():
        doubling.predict(MANY, out, "id")

    for step in itertools.count(1):
        shutil.rmtree(out.parent, ignore_errors=True)
        killed = killed_at(step, out.parent, score)
        outcomes.append(out.exists())
        if not out.exists():
            score()
            assert names_in(out.parent) == [out.name]
        assert_whole(out)
        if not killed:
            break
    assert [state for state, _ in itertools.groupby(outcomes[:-1])] == [False, True]
    assert len(outcomes) > 15


@both_formats
def test_each_state_of_an_object_store(doubling, suffix, s3, tmp_path):
    """A kill leaves what the store held before some request, so each such state is copied."""
    prefix, options, states = f"{tmp_path.name}/out.{suffix}", {"storage_options": s3.options}, []
    lock, known = threading.Lock(), {}

    def copy(prefix=prefix):
        states.append(folder := tmp_path / str(len(states)) / f"out.{suffix}")
        for entry in s3.direct.list_objects_v2(Bucket=BUCKET, Prefix=prefix).get("Contents", []):
            try:
                if entry["ETag"] not in known:
                    answer = s3.direct.get_object(Bucket=BUCKET, Key=entry["Key"])
                    known[entry["ETag"]] = answer["Body"].read()
            except s3.direct.exceptions.NoSuchKey:  # a request that was already under way
                continue
            (file := folder / entry["Key"][len(prefix) + 1 :]).parent.mkdir(0o777, True, True)
            file.write_bytes(known[entry["ETag"]])
        return folder

    def before(method, _):
        if method not in ("GET", "HEAD"):
            with lock:
                copy()

    s3.spoil = before
    try:
        doubling.predict(MANY, f"s3://{BUCKET}/{prefix}", "id", **options)
    finally:
        s3.spoil = lambda *_: None
    first, *unfinished = states
    assert not first.exists()
    assert len(unfinished) >= 4
    for state in unfinished:
        with pytest.raises(ValueError):  # noqa: PT011
            pd.read_parquet(state) if suffix == "parquet" else zarr.open_group(state, mode="r")
        with pytest.raises(bgp.BGPError):
            bgp.lstsq(state, "id")
    assert_whole(whole := copy())
    with pytest.raises(ValueError, match="already exists"):
        doubling.predict(MANY, f"s3://{BUCKET}/{prefix}", **options)

    fullest = max(unfinished, key=lambda state: len([*state.rglob("*")]))
    (fullest / "part-000099.parquet").write_text("from a run with more tasks")
    doubling.predict(MANY, again := s3.upload(fullest), "id", **options)
    assert_whole(redone := copy(again.removeprefix(f"s3://{BUCKET}/")))
    assert names_in(redone) == names_in(whole)


def test_a_failed_task_leaves_nothing(s3, tmp_path):
    lake = write_files(rows(), tmp_path / "lake", 3, write_page_checksum=True)
    damaged = bytearray((last := tmp_path / "lake/part-002.parquet").read_bytes())
    damaged[4:9000] = bytes(8996)
    last.write_bytes(damaged)
    for out in (tmp_path / "out.zarr", f"s3://{BUCKET}/failed/out.parquet"):
        with pytest.raises(bgp.BGPError, match=r"Could not read .*part-002"):
            fitted("dot").predict(lake, out, "firm", storage_options=s3.options)
    assert names_in(tmp_path) == ["lake"]
    assert not s3.direct.list_objects_v2(Bucket=BUCKET, Prefix="failed")["KeyCount"]


def test_running_out_of_room(doubling, tmp_path):
    doubling.save(tmp_path / "model.fit")
    larger = fitted("absorbed")

    def cramped():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500))
        with pytest.raises(bgp.BGPError, match=r"Could not write the fit.*too large"):
            larger.save(tmp_path / "model.fit", overwrite=True)
        for suffix in ("parquet", "zarr"):
            with pytest.raises(bgp.BGPError, match=r"Could not write the output.*too large"):
                doubling.predict(MANY, tmp_path / f"out.{suffix}", "x")

    assert in_child(cramped) == 0
    assert names_in(tmp_path) == ["model.fit"]
    assert bgp.open_fit(tmp_path / "model.fit").summary() == doubling.summary()


@pytest.mark.parametrize("store", ["disk", "s3"])
def test_of_two_writers_one_wins_whole(doubling, store, s3, tmp_path):
    out = tmp_path / "out.parquet" if store == "disk" else f"s3://{BUCKET}/race/out.parquet"
    options = {"storage_options": s3.options if store == "s3" else None}

    def meanwhile(_, done, total):
        if done == total:
            doubling.predict(MANY[:5], out, "id", **options)

    with pytest.raises(bgp.BGPError, match=r"already exists|Another run"):
        doubling.predict(MANY, out, "id", progress=meanwhile, **options)
    assert pd.read_parquet(out, **options).id.tolist() == [0, 1, 2, 3, 4]
    assert names_in(tmp_path) == ["out.parquet"] * (store == "disk")
