"""A service that starts on the job records that a release wrote."""

import pytest

from .data import write_lake
from .recordings import assert_none, broken_promises, differences, plain, recorded
from .releases import RELEASES
from .running import answer, ended, submit
from .samples import old_jobs, read_jobs, serving_old_jobs
from .surface import service_surface


@pytest.fixture(scope="module", params=RELEASES)
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def lake(commit, tmp_path_factory):
    """Each release has its own, since a search finds the sketches of every job."""
    return write_lake(tmp_path_factory.mktemp(commit))


@pytest.fixture(scope="module")
def http(commit, lake, tmp_path_factory):
    with serving_old_jobs(commit, lake, tmp_path_factory.mktemp("state")) as http:
        yield http


@pytest.fixture
def stored(commit):
    return recorded(commit, "samples")["jobs.sql"]


def test_routes_and_fields(commit, http):
    assert_none(broken_promises(recorded(commit, "surface")["service"], service_surface(http)))


def test_recorded_requests(commit, http, lake):
    release, old = RELEASES[commit], recorded(commit, "results")["service"]
    found = plain(release.service_answers(http, lake), lake)
    assert_none(differences(old, found, **release.closeness("service")))


def test_old_jobs_read_as_they_did(commit, http, lake, stored):
    found = plain(read_jobs(http, RELEASES[commit].jobs), lake)
    assert_none(differences(stored, found, tolerance=0))


def test_old_idempotency_keys_find_their_jobs(commit, http, stored):
    jobs = RELEASES[commit].jobs
    for key, request in jobs.items():
        assert submit(http, request, key) == stored["jobs"][key]["id"]
    other = http.post("/v1/jobs", json=jobs["failed"], headers={"Idempotency-Key": "fit"})
    assert isinstance(answer(other, 409)["detail"], str)


def test_old_unfinished_jobs_run(commit, http):
    for key, request in RELEASES[commit].unfinished_jobs.items():
        job = ended(http, submit(http, request, key))
        assert job["id"] in old_jobs(commit)
        assert job["state"] == "succeeded"


def test_old_fits_have_reports(http, stored):
    for job in stored["jobs"].values():
        page = http.get(f"/v1/jobs/{job['id']}/report")
        has_one = job["kind"] in ("fit", "regress", "path") and job["state"] == "succeeded"
        assert page.status_code == (200 if has_one else 409)
        if has_one:
            assert all(name in page.text for name in job["result"]["feature_names"])
