"""The exchange between workers that share no storage."""

import glob
import os
import tracemalloc

import dask
import numpy as np
import pytest

import bgp_dask as bgp
from bgp_dask.engine.scratch.prefetch import prefetched

from ..helpers.clusters import leftovers, local_cluster
from ..helpers.inputs import save
from ..helpers.oracles import assert_same_fit
from ..helpers.processes import wait_until
from ..helpers.sizes import blocks_of, few_exchange_losses

OPTIONS = {"intercept": True, "seed": 6, "sketch_rows": 128}


@pytest.fixture(autouse=True)
def no_shared_folder():
    with dask.config.set({"bgp.scratch": False}):
        yield


def folder_of(client):
    return client.cluster.new_spec["options"]["local_directory"]


def files(client, pattern="*"):
    return glob.glob(f"{folder_of(client)}/*/worker-*/bgp-dask-*/{pattern}")


def spoiling_first_block(client, spoil, times, round_=0):
    """A progress callback, and the tasks of each stage that it saw begin."""
    begun, spoilt = [], []

    def progress(stage, done, total):
        if not done:
            begun.append((stage.split()[0], total))
        elif done == total and stage != "pooling" and len(spoilt) < times:
            for path in files(client, f"{round_}-0"):
                spoil(path)
                spoilt.append(path)

    return progress, begun


@pytest.mark.parametrize(("fan_out", "rounds"), [(32, 1), (8, 2), (4, 3)])
def test_what_a_loss_in_the_last_round_costs(problem, client, fan_out, rounds):
    progress, begun = spoiling_first_block(client, os.unlink, 1, rounds - 1)
    with blocks_of(1024, fan_out):
        fit = bgp.lstsq(*problem, client=client, progress=progress, **OPTIONS)
    assert_same_fit(fit, bgp.lstsq(*problem, **OPTIONS))
    assert fit.n_rows == len(problem[0])
    first, again = begun[: rounds + 1], begun[rounds + 1 :]
    assert [stage for stage, _ in first] == ["transforming", *["mixing"] * (rounds - 1), "pooling"]
    if rounds < 3:
        assert again[-1] == first[-1]
        assert 0 < sum(tasks for _, tasks in again[:-1]) < sum(tasks for _, tasks in first[:-1])
    else:  # the first round's files are gone
        assert again == first


def test_losses_without_end_give_a_message(problem, client, monkeypatch):
    few_exchange_losses(monkeypatch, 2)
    progress, _ = spoiling_first_block(client, os.unlink, 99)
    with blocks_of(1024), pytest.raises(bgp.BGPError, match=r"2 times, .* tcp://.* object store"):
        bgp.lstsq(*problem, client=client, progress=progress, **OPTIONS)
    wait_until(lambda: not leftovers(folder_of(client)))


def test_a_file_cut_short_is_never_read_as_numbers(problem, client):
    progress, _ = spoiling_first_block(client, lambda path: os.truncate(path, 4096), 1)
    with blocks_of(1024), pytest.raises(bgp.BGPError, match="a file was cut short"):
        bgp.lstsq(*problem, client=client, progress=progress, **OPTIONS)


def test_the_disks_hold_what_the_plan_says_and_no_more(problem, client):
    held = []

    def progress(stage, done, total):
        if done == total:
            held.append(sum(map(os.path.getsize, files(client))))

    with blocks_of(1024, 4):
        plan = bgp.lstsq(*problem, client=client, progress=progress, **OPTIONS).plan
        assert len(held) == 4
        assert max(held) == plan.scratch_bytes < plan.exchange_bytes
    assert "bgp" not in str(client.run(lambda dask_worker: list(dask_worker.handlers)))


def test_memory_stays_within_the_plan_and_nothing_is_kept(tmp_path, client):
    store = save(tmp_path / "A", np.ones((2**19, 64), np.float32), chunks=(2**12, 64))
    with blocks_of(2**13):
        bgp.lstsq(np.eye(2**14, 3), np.ones(2**14), client=client)  # loads the kernels
        client.run(tracemalloc.start)
        try:
            plan = bgp.sketch(store, "x0", sketch_rows=128, client=client).plan
            traced = client.run(tracemalloc.get_traced_memory).values()
        finally:
            client.run(tracemalloc.stop)
        assert plan.exchange_bytes == 2**28
    assert all(kept < 2**23 and peak < 80 * 2**20 for kept, peak in traced), traced


def test_workers_that_are_threads_of_this_process(problem, tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.comm.inproc.global_manager._ip", "127.0.0.1")
    with local_cluster(tmp_path, 2, 2, None, processes=False) as client, blocks_of(1024, 8):
        fit = bgp.lstsq(*problem, client=client, **OPTIONS)
    assert_same_fit(fit, bgp.lstsq(*problem, **OPTIONS))


def test_requests_run_ahead_by_no_more_than_the_budget():
    sizes, started = [3, 3, 3, 20, 1, 0, 8, 2], []

    def requests():
        for i, size in enumerate(sizes):
            yield size, lambda i=i: i
            started.append(i)

    ahead = [(i, started[i:]) for i in prefetched(requests(), 9)]
    assert [i for i, _ in ahead] == list(range(8))
    assert [ahead[i][1] for i in (0, 3, 4, 7)] == [[0, 1, 2], [3], [4, 5, 6], [7]]
