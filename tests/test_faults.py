"""Workers that die, come and go in the middle of a fit."""

import os
import signal
import sys
import time

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import WorkerPlugin

import bgp_dask as bgp

from .conftest import blocks_of, leftovers, local_cluster, save, wait_until
from .oracles import assert_same_fit

ROUTES = {
    "streaming": ({"method": "streaming", "pool_size": 4}, None),
    "files": ({}, None),
    "p2p": ({}, False),
}


def fit_by(route, *data, **options):
    sizes, scratch = ROUTES[route]
    with dask.config.set({"bgp.scratch": scratch}), blocks_of(1024, 8):
        return bgp.lstsq(*data, intercept=True, seed=6, sketch_rows=128, **sizes, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mortal")


@pytest.fixture(scope="module")
def mortal_client(folder):
    # Or LocalCluster would close the nanny of a worker some seconds after it was killed.
    patient = {"distributed.deploy.lost-worker-timeout": "1h"}
    with dask.config.set(patient), local_cluster(folder) as client:
        yield client


def killer(phase, token, after):
    """Kills the worker that holds the `after`-th finished task of this phase, once."""

    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            name = key[0] if isinstance(key, tuple) else key
            if start == "executing" and name.startswith(phase):
                with open(token, "ab") as file:
                    file.write(b"x")
                    file.flush()
                    if file.tell() == after:
                        os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


@pytest.mark.parametrize(
    ("route", "phase", "after"),
    [
        ("streaming", "bgp-sampling", 1),
        ("streaming", "bgp-sketching", 3),
        ("streaming", "bgp-sum", 2),
        ("files", "bgp-transforming", 3),
        ("files", "bgp-mixing", 3),
        ("files", "bgp-pooling", 3),
        ("files", "bgp-sum", 8),
        ("p2p", "bgp-transforming", 9),
        ("p2p", "rechunk-transfer", 9),
        ("p2p", "shuffle-barrier", 2),
        ("p2p", "rechunk-p2p", 30),
        ("p2p", "bgp-mixing", 9),
        ("p2p", "bgp-pooling", 9),
        ("p2p", "bgp-sum", 45),
    ],
)
def test_a_killed_worker_changes_nothing(
    problem, mortal_client, folder, tmp_path, route, phase, after
):
    store = save(tmp_path / "table", np.c_[problem], chunks=(300, 12))
    mortal_client.wait_for_workers(2)
    before = set(mortal_client.run(os.getpid).values())
    mortal_client.register_plugin(killer(phase, tmp_path / "token", after), name="killer")
    try:
        fit = fit_by(route, store, "x11", client=mortal_client, progress=lambda *_: None)
    finally:
        mortal_client.wait_for_workers(2)
        mortal_client.unregister_worker_plugin("killer")
    assert len(before - set(mortal_client.run(os.getpid).values())) == 1
    assert_same_fit(fit, fit_by(route, *problem))
    wait_until(lambda: not leftovers(folder))


def gated(A, gate):
    """Its first rows come at once, and the rest slowly, when the gate's file exists."""

    def wait(block, block_id=None):
        if block_id[0] > 4:
            wait_until(gate.exists)
            time.sleep(0.1)
        return block

    return da.from_array(A, chunks=(1024, -1)).map_blocks(wait, meta=np.empty((0, 0)))


def once_under_way(action):
    pending = [action]
    return lambda *_: pending and pending.pop()()


@pytest.mark.parametrize("route", ROUTES)
def test_workers_join_and_retire_mid_run(problem, tmp_path, route):
    A, b = problem
    gate = tmp_path / "gate"
    with local_cluster(tmp_path) as client:
        original = set(client.nthreads())

        def swap_a_worker():
            wait_until(lambda: any(client.processing().values()))
            client.cluster.scale(3)
            client.wait_for_workers(3)
            gate.touch()
            time.sleep(0.3)
            assert client.retire_workers([min(original)])

        fit = fit_by(
            route, gated(A, gate), b, client=client, progress=once_under_way(swap_a_worker)
        )
        assert len(set(client.nthreads()) ^ original) == 2
        wait_until(lambda: not leftovers(tmp_path))
    assert_same_fit(fit, fit_by(route, A, b))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc/self/cwd")
def test_a_worker_that_loses_the_scratch_folder_hands_over_to_p2p(problem, tmp_path, monkeypatch):
    A, b = problem
    gate = tmp_path / "gate"
    monkeypatch.syspath_prepend(os.getcwd())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(ROUTES, "private", ({}, "/proc/self/cwd/scratch"))
    with local_cluster(tmp_path) as client:

        def wander_off():
            client.run(os.chdir, "/")
            gate.touch()

        fit = fit_by(
            "private", gated(A, gate), b, client=client, progress=once_under_way(wander_off)
        )
    assert fit.plan._resources.p2p
    assert_same_fit(fit, fit_by("files", A, b))
    assert os.listdir(tmp_path / "scratch") == []


@pytest.mark.parametrize("progress", [None, lambda *_: None])
def test_workers_paused_for_good_end_in_a_message(problem, tmp_path, monkeypatch, progress):
    monkeypatch.setattr("bgp_dask.engine.stalls._POLL_SECONDS", 0.05)

    def statuses():
        return [worker["status"] for worker in client.scheduler_info()["workers"].values()]

    with local_cluster(tmp_path, 1) as client:
        client.run(
            lambda dask_worker: setattr(dask_worker.memory_manager, "memory_pause_fraction", 1e-6)
        )
        wait_until(lambda: statuses() == ["paused"])
        with pytest.raises(bgp.BGPError, match="paused for lack of memory"):
            bgp.lstsq(*problem, client=client, progress=progress)


def test_a_task_that_kills_every_worker_ends_in_a_message(problem, tmp_path):
    def die(block):
        os.kill(os.getpid(), signal.SIGKILL)

    A = da.from_array(problem[0]).map_blocks(die, meta=np.empty((0, 0)))
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(tmp_path, 1) as client,
        pytest.raises(bgp.BGPError, match="Workers kept dying"),
    ):
        bgp.lstsq(A, problem[1], client=client)
