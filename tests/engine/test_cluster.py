"""Healthy clusters, and the lack of one."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import threadpoolctl
import zarr

import bgp_dask as bgp
from bgp_dask.engine.blas import one_blas_thread

from ..helpers.clusters import leftovers, local_cluster
from ..helpers.inputs import save
from ..helpers.marks import both_methods
from ..helpers.oracles import assert_same_fit
from ..helpers.processes import wait_until
from ..helpers.sizes import blocks_of, smallest_sketch_tasks

OPTIONS = {"intercept": True, "seed": 6, "sketch_rows": 256}


def options_for(method):
    return OPTIONS | {"method": method, "pool_size": 4 if method == "streaming" else None}


@pytest.fixture
def store(problem, tmp_path):
    return save(tmp_path / "table", np.c_[problem], chunks=(1500, 12))


def is_idle(client):
    return not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@both_methods
@pytest.mark.parametrize(("workers", "threads"), [(1, 1), (1, 4), (3, 1)])
def test_any_worker_count_gives_the_same_fit(problem, store, tmp_path, method, workers, threads):
    options = options_for(method)
    expected = bgp.lstsq(*problem, **options)
    with local_cluster(tmp_path, workers, threads) as client, blocks_of(1024):
        for scratch in (None, False):
            with dask.config.set({"bgp.scratch": scratch}):
                assert_same_fit(bgp.lstsq(store, "x11", client=client, **options), expected)
        wait_until(lambda: is_idle(client) and not leftovers(tmp_path))
    with dask.config.set(num_workers=workers * threads), blocks_of(1024):
        assert_same_fit(bgp.lstsq(store, "x11", **options), expected)


def test_every_kind_of_array_reaches_a_cluster(problem, store, client, exchange):
    A, b = problem
    expected = bgp.lstsq(A, b, **OPTIONS)
    lazy = da.from_array(A, chunks=(3000, 4))
    sources = [
        A,
        zarr.array(A),
        lazy,
        client.persist(lazy),
        lazy[lazy[:, 0] < 99],
        lazy.rechunk((-1, 1)).rechunk((2500, -1), method="p2p"),
        da.from_zarr(store)[:, :11],
    ]
    with blocks_of(4096):
        for source in sources:
            assert_same_fit(bgp.lstsq(source, b, client=client, **OPTIONS), expected)


def test_an_exact_solve_on_a_cluster(problem, store, client):
    fit = bgp.lstsq(store, "x11", eps=0.01, client=client)
    assert fit.plan.exact
    np.testing.assert_allclose(fit.coef, np.linalg.lstsq(*problem)[0], rtol=1e-10)


def test_the_default_client_is_used_unless_the_data_is_in_memory(problem, store, client):
    def tasks_so_far():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    with client.as_current():
        before = tasks_so_far()
        bgp.lstsq(*problem)
        assert tasks_so_far() == before
        bgp.lstsq(store, "x11")
        assert tasks_so_far() > before


def test_a_fit_inside_a_task_does_not_wait_on_its_own_cluster(problem, store, client):
    def fit(_):
        distributed.get_client()
        return bgp.lstsq(store, "x11", **OPTIONS)

    for result in client.gather(client.map(fit, range(2))):
        assert_same_fit(result, bgp.lstsq(*problem, **OPTIONS))


@both_methods
def test_fits_at_once_do_not_disturb_each_other(store, client, exchange, method):
    def fit(seed, client=None):
        return bgp.lstsq(store, "x11", client=client, **options_for(method) | {"seed": seed})

    seeds = [1, 1, 2, 3]
    with blocks_of(1024, 8), ThreadPoolExecutor(len(seeds)) as pool:
        fits = list(pool.map(fit, seeds, [client] * len(seeds)))
    for seed, result in zip(seeds, fits, strict=True):
        assert_same_fit(result, fit(seed))


def test_a_changed_store_is_read_afresh(problem, store, client):
    A, b = problem
    bgp.lstsq(store, "x11", client=client, **OPTIONS)
    zarr.open_array(store)[:, 11] = b[::-1]
    assert_same_fit(
        bgp.lstsq(store, "x11", client=client, **OPTIONS), bgp.lstsq(A, b[::-1], **OPTIONS)
    )


@pytest.mark.parametrize("progress", [None, lambda *_: None])
def test_a_bad_value_comes_back_as_our_error_and_leaves_nothing(store, client, exchange, progress):
    zarr.open_array(store)[15_000, 3] = np.nan
    with blocks_of(1024), pytest.raises(bgp.BGPError, match="NaN at row 15000, column 3"):
        bgp.lstsq(store, "x11", client=client, progress=progress)
    folder = client.cluster.new_spec["options"]["local_directory"]
    wait_until(lambda: is_idle(client) and not leftovers(folder))


def test_a_damaged_chunk_comes_back_as_our_error(store, client):
    with open(f"{store}/c/7/0", "r+b") as chunk:
        chunk.truncate(100)
    with pytest.raises(bgp.BGPError, match="Could not read A"):
        bgp.lstsq(store, "x11", client=client)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_progress_counts_each_stage_to_its_end(store, client, exchange, on_cluster):
    seen = {}
    with blocks_of(1024, 8):
        bgp.lstsq(
            store,
            "x11",
            client=client if on_cluster else None,
            progress=lambda stage, *counts: seen.setdefault(stage, []).append(counts),
        )
    assert len(seen) == 3
    for counts in seen.values():
        total = counts[0][1]
        assert counts == [(done, total) for done in range(total + 1)]


def test_an_interrupt_cancels_the_clusters_work(tmp_path, client, exchange):
    def interrupt(stage, done, total):
        if done == 1:
            raise KeyboardInterrupt

    ran = tmp_path / "ran"
    ran.mkdir()

    def note(block, block_id=None):
        (ran / str(block_id[0])).touch()
        return block

    A = da.ones((2**21, 8), chunks=(2**12, 8)).map_blocks(note, meta=np.empty((0, 0)))
    with blocks_of(2**12), pytest.MonkeyPatch.context() as patch:
        smallest_sketch_tasks(patch)
        with pytest.raises(KeyboardInterrupt):
            bgp.lstsq(A, "x0", sketch_rows=64, client=client, progress=interrupt)
    folder = client.cluster.new_spec["options"]["local_directory"]
    wait_until(lambda: is_idle(client) and not leftovers(folder))
    assert 0 < len(os.listdir(ran)) < 512


def test_small_workers_refuse_a_plan_that_cannot_fit(tmp_path):
    A = zarr.create_array(tmp_path / "A", shape=(2**22, 1025), chunks=(2**10, 1025), dtype="f8")
    with (
        local_cluster(tmp_path, 1, memory_limit="600MiB") as client,
        pytest.raises(ValueError, match=r"needs \d+ MiB .* worker with 600 MiB .* looser eps"),
    ):
        bgp.lstsq(A, "x0", client=client)


def test_too_little_worker_disk(tmp_path, client):
    A = zarr.create_array(tmp_path / "A", shape=(2**40, 256), chunks=(2**12, 256), dtype="f8")
    with (
        dask.config.set({"bgp.scratch": False}),
        pytest.raises(ValueError, match=r"needs [\d.]+ PiB of scratch .* free.*streaming"),
    ):
        bgp.lstsq(A, "x0", client=client)


def test_no_client_leaves_no_state_behind(store, tmp_path):
    def state():
        ours = [thread for thread in threading.enumerate() if thread.name.startswith("bgp")]
        return ours, dask.config.config.copy(), threadpoolctl.threadpool_info(), os.environ.copy()

    with dask.config.set(temporary_directory=str(tmp_path / "scratch")), blocks_of(1024):
        bgp.lstsq(store, "x11", eps=0.01)
        before = state()
        bgp.lstsq(store, "x11")
        bgp.lstsq(store, "x11", eps=0.01)
        assert state() == before
    assert before[0] == os.listdir(tmp_path / "scratch") == []


def test_blas_has_one_thread_until_the_last_task_leaves():
    def counts():
        info = threadpoolctl.threadpool_info()
        return {library["num_threads"] for library in info if library["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}
