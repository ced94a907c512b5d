"""A service that starts on the job records that the release wrote."""

import pytest

from .cases import service_answers
from .recordings import assert_none, broken_promises, differences, plain, recorded
from .running import answer, submit
from .samples import JOBS, read_jobs, serving_old_jobs
from .surface import service_surface

STORED = recorded("samples")["jobs.sql"]


@pytest.fixture(scope="module")
def http(lake, tmp_path_factory):
    with serving_old_jobs(lake, tmp_path_factory.mktemp("state")) as http:
        yield http


def test_routes_and_fields(http):
    assert_none(broken_promises(recorded("surface")["service"], service_surface(http)))


def test_seeded_requests(http, lake):
    assert_none(differences(recorded("results")["service"], plain(service_answers(http), lake)))


def test_old_jobs_read_as_they_did(http, lake):
    assert_none(differences(STORED, plain(read_jobs(http), lake), tolerance=0))


def test_old_idempotency_keys_find_their_jobs(http):
    for key, request in JOBS.items():
        assert submit(http, request, key) == STORED["jobs"][key]["id"]
    other = http.post("/v1/jobs", json=JOBS["failed"], headers={"Idempotency-Key": "fit"})
    assert isinstance(answer(other, 409)["detail"], str)


def test_old_fits_have_reports(http):
    pages = {key: http.get(f"/v1/jobs/{job['id']}/report") for key, job in STORED["jobs"].items()}
    assert {key: page.status_code for key, page in pages.items()} == {
        key: 200 if key in ("fit", "refined", "warned") else 409 for key in JOBS
    }
    assert "city=Oslo" in pages["refined"].text
