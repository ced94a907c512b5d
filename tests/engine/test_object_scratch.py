"""The exchange through an object store, on a real S3 server."""

import itertools
import os
import threading
import uuid
from dataclasses import replace

import dask
import fsspec
import numpy as np
import pytest

import bgp_dask as bgp
from bgp_dask.engine.layout import OBJECT_STORE, Resources
from bgp_dask.sketching.plans import laid_out

from ..helpers.designs import opened
from ..helpers.oracles import assert_same_fit, dense_sketch
from ..helpers.processes import wait_until
from ..helpers.s3 import BUCKET, KEY, SECRET
from ..helpers.sizes import blocks_of, quick_retries

OPTIONS = {"intercept": True, "seed": 6, "sketch_rows": 128}


@pytest.fixture
def server(s3, monkeypatch):
    quick_retries(monkeypatch, (0.01, 0.01))
    s3.spoil, s3.injected = lambda *_: None, []
    s3.prefix = uuid.uuid4().hex
    settings = {"bgp.scratch": f"s3://{BUCKET}/{s3.prefix}", "bgp.scratch-options": s3.options}
    with dask.config.set(settings, num_workers=2), blocks_of(4096):
        yield s3


@pytest.fixture(scope="module")
def expected(problem):
    return bgp.lstsq(*problem, **OPTIONS)


def objects(server):
    listing = server.direct.list_objects_v2(Bucket=BUCKET, Prefix=server.prefix)
    return [each["Key"] for each in listing.get("Contents", [])]


@pytest.mark.parametrize("blocks", [(64, 256), (32, 2)])
def test_blocks_of_several_objects_against_a_dense_s(server, blocks):
    A = np.random.default_rng(0).normal(size=(130, 3))
    medium = replace(OBJECT_STORE, write_bytes=16 * 24, read_bytes=8 * 24)
    with blocks_of(*blocks):
        plan = laid_out(bgp.plan(130, 3, targets=0, sketch_rows=4), Resources(2, medium=medium))
        sketch, _ = opened(A, None).sketch(plan, 3)
    np.testing.assert_allclose(sketch, dense_sketch(plan, 3) @ A, rtol=0, atol=1e-12)
    assert objects(server) == []


def test_a_cluster_makes_the_requests_that_the_plan_shows(problem, expected, server, client):
    seen = []
    server.spoil = lambda *request: seen.append(request)
    with blocks_of(4096, 4):
        fit = bgp.lstsq(*problem, client=client, **OPTIONS)
        requests = fit.plan.scratch_requests
    assert_same_fit(fit, expected)
    assert objects(server) == []
    ours = [method for method, path in seen if "/bgp-dask-" in path and method in ("GET", "PUT")]
    assert len(ours) == requests + 3  # the marker is written, and each worker looks for it
    assert f"through the object store\nrequests         {requests}" in str(fit.plan)


def test_a_plan_follows_the_setting_and_asks_the_store_nothing(server):
    server.spoil = lambda *_: 500
    with blocks_of(2**19):
        plan = bgp.plan(2**29, 256)
        assert (plan.exchange, plan.exchange_bytes) == ("object store", 2 * 2**29 * 257 * 8)
        assert plan.exchange_bytes / plan.scratch_requests > 2**21
    with dask.config.set({"bgp.scratch": None}):
        assert bgp.plan(2**29, 256).scratch_requests == 0
    assert server.injected == []


@pytest.mark.parametrize("fault", [503, "drop", "cut"])
def test_every_request_is_retried(problem, expected, server, fault):
    spoilt = set()

    def first_time(method, path):
        if (method, path) not in spoilt:
            spoilt.add((method, path))
            return fault
        return None

    server.spoil = first_time
    with blocks_of(2**14):
        assert_same_fit(bgp.lstsq(*problem, **OPTIONS), expected)
    assert {"PUT", "GET", "POST"} <= {method for method, _ in spoilt}
    assert objects(server) == []


@pytest.mark.parametrize("failing", ["PUT", "GET"])
def test_a_store_that_fails_midway_is_left_clean(problem, server, failing):
    server.spoil = lambda method, path: 403 if method == failing and "/0-3" in path else None
    with pytest.raises(bgp.BGPError, match=r"Could not .* the scratch space at s3://") as caught:
        bgp.lstsq(*problem, **OPTIONS)
    assert KEY not in str(caught.value)
    assert SECRET not in str(caught.value)
    assert objects(server) == []


def test_an_upload_that_lands_after_ctrl_c_is_deleted_too(problem, server, client):
    arrived, stopped, deleted = threading.Event(), threading.Event(), threading.Event()
    uploads = itertools.count()

    def hold_one_upload(method, path):
        if method == "PUT" and "/0-" in path and not next(uploads):
            arrived.set()
            stopped.wait(60)
        if method == "POST" and stopped.is_set():
            deleted.set()

    def interrupt(*_):
        arrived.wait(60)
        raise KeyboardInterrupt

    server.spoil = hold_one_upload
    with pytest.raises(KeyboardInterrupt):
        bgp.lstsq(*problem, client=client, progress=interrupt, **OPTIONS)
    stopped.set()
    assert deleted.wait(60)
    wait_until(lambda: not objects(server))


def test_objects_that_cannot_be_deleted_cost_a_warning_and_not_the_fit(problem, expected, server):
    server.spoil = lambda method, _: 403 if method in ("POST", "DELETE") else None
    with pytest.warns(bgp.BGPWarning, match=f"left under s3://{BUCKET}/{server.prefix}/bgp-dask-"):
        assert_same_fit(bgp.lstsq(*problem, **OPTIONS), expected)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (
            {"bgp.scratch": "s3://no-such-bucket/tmp"},
            "no bucket or folder for s3://no-such.*bgp.scratch",
        ),
        ({"bgp.scratch": "nonsense://tmp"}, "Protocol not known.*bgp.scratch"),
        ({"bgp.scratch": "memory://tmp", "bgp.scratch-options": None}, "A worker cannot use"),
        ({"bgp.scratch-options": "anon"}, "must be a dict"),
    ],
)
def test_a_place_that_cannot_be_used_is_refused(problem, server, client, setting, message):
    with dask.config.set(setting), pytest.raises(ValueError, match=message):
        bgp.lstsq(*problem, client=client, **OPTIONS)
    assert fsspec.filesystem("memory").find("/tmp") == []


@pytest.mark.parametrize("scheme", ["file", "local"])
def test_urls_of_file_systems_that_have_folders(problem, expected, tmp_path, scheme):
    with dask.config.set({"bgp.scratch": f"{scheme}://{tmp_path}/a"}), blocks_of(4096, 4):
        assert_same_fit(bgp.lstsq(*problem, **OPTIONS), expected)
    assert os.listdir(tmp_path / "a") == []
