"""The job database."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

from bgp_dask import BGPError
from bgp_dask.service.limits import MAX_ATTEMPTS
from bgp_dask.service.records import JobRecords, NoSuchJob

from ..helpers.service import assert_same_fit, library_fit
from ..helpers.sizes import few_jobs_kept

SAMPLE = Path(__file__).with_name("jobs-v1.sql")


def run_sql(folder, script):
    with contextlib.closing(sqlite3.connect(folder / "jobs.sqlite")) as database:
        database.executescript(script)


@pytest.fixture
def records(tmp_path):
    with contextlib.closing(JobRecords(tmp_path)) as records:
        yield records


def add(records, **request):
    return records.add({"kind": "fit"} | request, "/lake", None, "", 100)["id"]


def test_a_service_carries_on_from_version_1(start_service, lake, tmp_path):
    run_sql(tmp_path, SAMPLE.read_text().replace('"/lake"', f'"{lake}"'))
    # The old first root is now the second, and relative paths must still start there.
    service = start_service("--state", tmp_path, roots=(tmp_path, lake))
    assert service.result("was-succeeded")["coef"] == [1.0, -2.0, 3.0]
    assert service.job("was-failed")["error"] == "A has no column 'z'."
    assert service.job("was-cancelled")["state"] == "cancelled"
    for id in ("was-running", "was-queued"):
        assert_same_fit(service.result(id), library_fit(lake / "small.zarr", seed=7))
    assert "/gone is no longer a root" in service.ended("was-elsewhere")["error"]
    assert service.submit(key="nightly", seed=7) == "was-queued"


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (SAMPLE.read_text() + "PRAGMA user_version = 2;", "format version 2"),
        ("CREATE TABLE other (x);", "not a job database"),
    ],
    ids=["newer", "foreign"],
)
def test_another_database_is_refused_untouched(tmp_path, script, message):
    run_sql(tmp_path, script)
    before = (tmp_path / "jobs.sqlite").read_bytes()
    with pytest.raises(BGPError, match=message):
        JobRecords(tmp_path)
    assert (tmp_path / "jobs.sqlite").read_bytes() == before


def test_a_damaged_database(tmp_path):
    (tmp_path / "jobs.sqlite").write_text("not SQLite" * 100)
    with pytest.raises(BGPError, match="Choose another --state"):
        JobRecords(tmp_path)


def test_one_service_at_a_time(records, tmp_path):
    with pytest.raises(BGPError, match="Another service"):
        JobRecords(tmp_path)


def test_a_job_that_keeps_being_interrupted_fails(records):
    id = add(records)
    for _ in range(MAX_ATTEMPTS):
        assert records.claim()["id"] == id
        records.recover()
    assert records.claim() is None
    assert records.get(id)["error"].startswith(f"Gave up after {MAX_ATTEMPTS} attempts")


def test_a_cancelled_job_stays_cancelled(records):
    id, job = add(records), records.claim()
    records.cancel(id)
    records.requeue(job, "why")
    records.finish(id, [], {"coef": []}, None)
    assert (records.get(id)["state"], records.get(id)["result"]) == ("cancelled", None)


def test_only_old_jobs_that_have_ended_are_forgotten(records, monkeypatch):
    few_jobs_kept(monkeypatch, 2)
    waiting, old, recent = add(records), add(records), add(records)
    records.cancel(old), records.cancel(recent)
    add(records)
    assert [records.get(id)["state"] for id in (waiting, recent)] == ["queued", "cancelled"]
    with pytest.raises(NoSuchJob):
        records.get(old)


def test_a_full_disk_refuses_the_job_and_loses_none(records):
    first = add(records)
    records._writer.execute("PRAGMA max_page_count = 1")
    with pytest.raises(sqlite3.Error, match="full"):
        add(records, source="x" * 100_000)
    records._writer.execute("PRAGMA max_page_count = 10000")
    second = add(records)
    assert [job["id"] for job in records.page(None, None, 10)] == [second, first]
