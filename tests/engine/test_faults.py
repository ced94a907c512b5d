"""Workers that die, come and go in the middle of a fit."""

import contextlib
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import WorkerPlugin

import bgp_dask as bgp

from ..helpers.clusters import leftovers, local_cluster
from ..helpers.inputs import save
from ..helpers.oracles import assert_same_fit
from ..helpers.panels import panel, write_files
from ..helpers.penalties import assert_same_path
from ..helpers.processes import wait_until
from ..helpers.sizes import blocks_of, quick_stall_checks, small_tasks

ROUTES = {
    "streaming": ({"method": "streaming", "pool_size": 4}, None),
    "waves": ({"method": "progressive"}, None),
    "gram": ({"method": "gram"}, None),
    "files": ({}, None),
    "workers": ({}, False),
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


@contextlib.contextmanager
def one_killed(client, phase, token, after):
    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    client.register_plugin(killer(phase, token, after), name="killer")
    try:
        yield
    finally:
        client.wait_for_workers(2)
        client.unregister_worker_plugin("killer")
    assert len(before - set(client.run(os.getpid).values())) == 1


@pytest.mark.parametrize(
    ("route", "phase", "after"),
    [
        ("streaming", "bgp-sampling", 1),
        ("streaming", "bgp-sketching", 3),
        ("streaming", "bgp-sum", 2),
        ("gram", "bgp-summing", 2),
        ("waves", "bgp-factoring", 1),
        *(("waves", "bgp-sketching", 2 * wave) for wave in range(1, 7)),
        ("files", "bgp-transforming", 3),
        ("files", "bgp-mixing", 3),
        ("files", "bgp-pooling", 3),
        ("files", "bgp-sum", 8),
        ("workers", "bgp-transforming", 3),
        ("workers", "bgp-mixing", 3),
        ("workers", "bgp-pooling", 3),
        ("workers", "bgp-sum", 8),
    ],
)
def test_a_killed_worker_changes_nothing(
    problem, mortal_client, folder, tmp_path, route, phase, after
):
    store = save(tmp_path / "table", np.c_[problem], chunks=(300, 12))
    with one_killed(mortal_client, phase, tmp_path / "token", after):
        fit = fit_by(route, store, "x11", client=mortal_client, progress=lambda *_: None)
    assert_same_fit(fit, fit_by(route, *((store, "x11") if route == "waves" else problem)))
    wait_until(lambda: not leftovers(folder))


@pytest.mark.parametrize("phase", ["bgp-summing", "bgp-scoring", "bgp-iterating"])
def test_a_killed_worker_changes_no_model(mortal_client, tmp_path, phase):
    data = panel(n=20_000)
    fit = partial(bgp.regress, "y ~ x + log(z) | firm + year", cluster="state")
    if phase == "bgp-iterating":
        fit = partial(bgp.regress, "union ~ z + sector", family="binomial", seed=1)
    with one_killed(mortal_client, phase, tmp_path / "token", 2):
        found = fit(write_files(data, tmp_path / "lake"), client=mortal_client)
    np.testing.assert_allclose(found.table(), fit(data).table(), 1e-8)


def test_a_killed_worker_changes_no_penalty_path(problem, mortal_client, tmp_path, monkeypatch):
    arrays, stages = (
        {
            "X": save(tmp_path / "X", problem[0], chunks=(300, 11)),
            "y": save(tmp_path / "y", problem[1], chunks=(300,)),
        },
        {},
    )
    expected = bgp.penalty_path("y ~ X", arrays, seed=1)
    small_tasks(monkeypatch, 4096)

    def watch(stage, done, total):
        stages[stage] = done == total

    with one_killed(mortal_client, "bgp-summing", tmp_path / "token", 3):
        path = bgp.penalty_path("y ~ X", arrays, seed=1, client=mortal_client, progress=watch)
    assert_same_path(path, expected)
    assert stages == {"summing": True, "solving": True}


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

        with ThreadPoolExecutor() as beside:  # a pilot reports no progress, and waits at the gate
            swapping = beside.submit(swap_a_worker)
            fit = fit_by(route, gated(A, gate), b, client=client)
            swapping.result()
        assert len(set(client.nthreads()) ^ original) == 2
        wait_until(lambda: not leftovers(tmp_path))
    same_rows = da.from_array(A, chunks=(1024, -1)) if route == "waves" else A
    assert_same_fit(fit, fit_by(route, same_rows, b))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc/self/cwd")
def test_a_worker_that_loses_the_shared_folder_ends_its_use(problem, tmp_path, monkeypatch):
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
    assert fit.plan.exchange == "workers' disks"
    assert_same_fit(fit, fit_by("files", A, b))
    assert os.listdir(tmp_path / "scratch") == []


@pytest.mark.parametrize("progress", [None, lambda *_: None])
def test_workers_paused_for_good_end_in_a_message(problem, tmp_path, monkeypatch, progress):
    quick_stall_checks(monkeypatch)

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
