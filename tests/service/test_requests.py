"""The token, the limits, and requests that make no sense."""

import asyncio
import inspect
import json
import socket
import sys

import httpx
import pytest
from hypothesis import given, settings

import bgp_dask as bgp
from bgp_dask.service import immediate
from bgp_dask.service.limits import MAX_BODY_BYTES, MAX_IMMEDIATE_REQUESTS, Busy, Limits
from bgp_dask.service.metrics import Metrics
from bgp_dask.service.roots import Roots
from bgp_dask.service.web import bodies, middleware

from ..helpers.clusters import workers_held
from ..helpers.processes import Process, wait_until
from ..helpers.service import TOKEN, library_sketch
from ..helpers.sizes import short_body_timeout


def job_count(service):
    return len(service.http.get("/v1/jobs", params={"limit": 1000}).json()["jobs"])


@pytest.mark.parametrize(
    "header",
    [None, "Bearer", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", b"Bearer \xff"],
)
def test_all_but_healthz_needs_the_token(service, header):
    described = service.http.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path, methods in described.items() for method in methods]
    routes += [("get", "/openapi.json"), ("get", "/nowhere"), ("get", "/healthz/%2e%2e/metrics")]
    headers = {"Authorization": header} if header else {}
    with httpx.Client(base_url=service.http.base_url, headers=headers, trust_env=False) as stranger:
        statuses = {
            (method, path): stranger.request(method, path).status_code for method, path in routes
        }
    assert statuses.pop(("get", "/healthz")) == 200
    assert set(statuses.values()) == {401}


@pytest.mark.parametrize(("body", "call"), [(bodies.FitJob, "lstsq"), (bodies.SketchJob, "sketch")])
def test_every_safe_option_of_the_library_is_offered(body, call):
    withheld = {"A", "b", "storage_options", "client", "progress"}
    options = inspect.signature(getattr(bgp, call)).parameters.keys() - withheld
    saving = {"save", "overwrite"} if call == "lstsq" else set()
    assert body.model_fields.keys() == options | {"kind", "source", "target"} | saving


def test_the_token_is_in_no_output(service):
    service.result(service.submit())
    assert TOKEN not in service.stdout.read_text() + service.stderr.read_text()


def test_the_largest_body(service):
    body = json.dumps({"kind": "fit", "source": "small.zarr", "target": "y"}).encode()
    body = body.ljust(MAX_BODY_BYTES)
    service.result(service.http.post("/v1/jobs", content=body).json()["id"])
    assert service.http.post("/v1/jobs", content=body + b" ").status_code == 413
    assert service.http.post("/v1/jobs", content=iter([body, b" "])).status_code == 413  # chunked


def test_a_body_announced_as_too_large_is_not_awaited(service):
    url = service.http.base_url
    with socket.create_connection((url.host, url.port), timeout=60) as connection:
        head = f"Host: x\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {2**40}"
        connection.sendall(f"POST /v1/jobs HTTP/1.1\r\n{head}\r\n\r\n".encode())
        assert connection.recv(12) == b"HTTP/1.1 413"


def test_a_body_that_never_ends(monkeypatch):
    async def stalled():
        yield b"{"
        await asyncio.Event().wait()

    async def post():
        transport = httpx.ASGITransport(middleware.AdmissionMiddleware(None, TOKEN, Metrics()))
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
            headers = {"Authorization": f"Bearer {TOKEN}"}
            return await client.post("/v1/jobs", content=stalled(), headers=headers)

    short_body_timeout(monkeypatch, 0.05)
    assert asyncio.run(post()).status_code == 408


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"storage_options": {"secret": "hunter2"}}, "credentials and endpoints"),
        ({"client": "hunter2"}, "'client' is not an option"),
        ({"scheduler": "hunter2"}, "'scheduler' is not an option"),
        ({"progress": "hunter2"}, "'progress' is not an option"),
        ({"Intercpt": "hunter2"}, "'Intercpt' is not an option here. Did you mean 'intercept'?"),
        ({"csv_options": {"seperator": "hunter2"}}, "Did you mean 'separator'?"),
        ({"intercpt": "hunter2", "eps": 0}, "eps: Input should be greater than 0"),
        ({"zebra": "hunter2"}, "'zebra' is not an option here. /openapi.json"),
        ({"kind": "eval"}, '"fit", "regress", "path", "predict", "sketch" or "update"'),
        ({"source": None}, "source: Field required"),
        ({"source": "absent.zarr"}, "There is nothing at"),
        ({"source": "a\0b"}, "source"),
        ({"source": "a" * 4096}, "There is nothing at"),
        ({"source": "a" * 4097}, "4096"),
        ({"source": []}, "source"),
        ({"features": [{"a": "hunter2"}]}, "features"),
        ({"intercept": "no"}, "intercept: Input should be a valid boolean"),
        ({"eps": 0}, "eps: Input should be greater than 0"),
        ({"seed": 2**300}, "seed: It may be at most"),
        ({"sketch_rows": 1000}, "power of two, such as 512 or 1024"),
        ({"sketch_rows": 2**27}, "this service allows 1.0 GiB"),
    ],
)
def test_a_bad_request_makes_no_job(service, changes, message):
    before = job_count(service)
    response = service.post(**changes)
    assert response.status_code == 422
    assert message in response.json()["detail"]
    assert "hunter2" not in response.text
    assert job_count(service) == before


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"{",
        b"[]",
        b"null",
        b"\xff\xfe\xfd",
        pytest.param(b"[" * 100_000, id="deep"),
        pytest.param(b'{"seed": ' + b"9" * 100_000 + b"}", id="digits"),
        b'{"kind": "fit", "source": "small.zarr", "target": "y", "eps": NaN}',
        b'{"kind": "fit", "source": "small.zarr", "target": "\\ud800"}',
        b'{"kind": "fit", "source": "small.zarr", "target": "y", "\\ud800": 1}',
        b'{"kind": "\\ud800"}',
        b'{"kind": []}',
    ],
)
def test_bodies_that_cannot_be_read(service, body):
    response = service.http.post("/v1/jobs", content=body)
    assert response.status_code == 422
    assert isinstance(response.json()["detail"], str)


def test_text_from_a_request_cannot_forge_a_log_line(service):
    id = service.submit(target="x/\nforged \x1b[2J")
    wait_until(lambda: f"{id}: failed" in service.stderr.read_text())
    assert "\nforged" not in service.stderr.read_text()
    assert "\x1b" not in service.stderr.read_text()


def test_the_limits_on_jobs_and_sketches(start_service, cluster, lake, folder):
    service = start_service("--max-queued=2", "--max-running=1", "--max-sketch-mib=1")
    with workers_held(cluster):
        ids = [service.submit()]
        wait_until(lambda: service.job(ids[0])["state"] == "running")
        ids += [service.submit(), service.submit(key="second")]
        refused = service.post()
        assert (refused.status_code, refused.headers["retry-after"]) == (429, "5")
        assert service.submit(key="second") == ids[2]  # a retry needs no room
        assert [service.job(id)["state"] for id in ids] == ["running", "queued", "queued"]
        service.http.post(f"/v1/jobs/{ids.pop()}/cancel")
        ids.append(service.submit())
    starts = [service.ended(id)["started_at"] for id in ids]
    assert starts == sorted(starts)
    assert all(map(service.result, ids))

    # Only the source's shape shows that this one is too large.
    request = {"source": "tall.zarr", "target": "y", "eps": 0.03}
    assert "allows 1.0 MiB" in service.refusal(**request)
    assert "allows 1.0 MiB" in service.refusal(kind="sketch", out=str(folder / "s"), **request)
    assert service.http.post("/v1/plan", json=request).status_code == 422
    library_sketch(lake / "small.zarr", sketch_rows=2**15).save(folder / "s")
    solved = service.http.post("/v1/sketches/solve", json={"sketch": str(folder / "s")})
    assert "allows 1.0 MiB" in solved.json()["detail"]


def test_the_limit_on_immediate_answers(lake):
    desk = immediate.ImmediateRequests(Roots.of([str(lake)]), Limits(1, 1, 1))
    for _ in range(MAX_IMMEDIATE_REQUESTS):
        desk._slots.acquire()
    with pytest.raises(Busy):
        desk.answer("plan", {"source": "small.zarr", "target": "y"}, None)


def test_schemathesis_finds_no_fault(service, tmp_path):
    pytest.importorskip("schemathesis")
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    command = [
        *(
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            service.http.base_url.join("/openapi.json"),
        ),
        *("--header", f"Authorization: Bearer {TOKEN}", "--checks", checks),
        *("--phases=coverage,fuzzing", "--max-examples=25", "--seed=1", "--no-color"),
    ]
    with Process(tmp_path, command, {"NO_PROXY": "127.0.0.1"}) as fuzzer:
        assert fuzzer.popen.wait(200) == 0, fuzzer.stdout.read_text()
    assert " passed" in fuzzer.stdout.read_text()
    for job in service.http.get("/v1/jobs", params={"limit": 1000}).json()["jobs"]:
        service.ended(job["id"])  # other tests need the cluster to themselves
    assert 'status="500"' not in service.http.get("/metrics").text


def test_generated_options_on_a_real_source_are_planned_or_refused(service):
    """Generated paths never exist, so the run above stops short of the library."""
    schemathesis = pytest.importorskip("schemathesis")
    schema = schemathesis.openapi.from_dict(service.http.get("/openapi.json").json())
    statuses = set()

    @settings(max_examples=15)
    @given(schema["/v1/plan"]["POST"].as_strategy())
    def plan(case):
        request = case.body | {"source": "small.zarr", "target": "y"}
        response = service.http.post("/v1/plan", content=json.dumps(request))
        assert response.status_code in (200, 422), response.text
        statuses.add(response.status_code)

    plan()
    assert statuses == {200, 422}
