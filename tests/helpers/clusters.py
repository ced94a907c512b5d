"""Real Dask clusters on loopback, and what they hold."""

import contextlib
import logging
import os
import time
import uuid
from pathlib import Path

import dask
from distributed import Client, LocalCluster

from .processes import fork_server, wait_until


@contextlib.contextmanager
def local_cluster(folder, workers=2, threads=1, host="127.0.0.1", start="forkserver", **options):
    """Yield a client of a new cluster. With `start="spawn"` each worker is a new interpreter."""
    if start == "forkserver":
        fork_server()
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": start}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host=host,
            dashboard_address="127.0.0.1:0",
            local_directory=str(folder),
            silence_logs=logging.CRITICAL,
            **options,
        ) as cluster,
        contextlib.closing(Client(cluster, set_as_default=False)) as client,
    ):
        yield client


def leftovers(folder):
    """Files of an exchange, in a shared folder or on a worker's own disk."""
    return [
        os.path.join(parent, name)
        for parent, folders, files in os.walk(folder)
        for name in folders + files
        if name.startswith("bgp-dask-")
    ]


@contextlib.contextmanager
def workers_held(client):
    """Occupies every thread, so that a job stays running for as long as a test needs."""
    file = Path(client.run_on_scheduler(os.getcwd)) / uuid.uuid4().hex

    def hold():

        deadline = time.monotonic() + 120
        while not file.exists() and time.monotonic() < deadline:
            time.sleep(0.02)

    holds = [
        client.submit(hold, workers=[worker], pure=False)
        for worker, threads in client.nthreads().items()
        for _ in range(threads)
    ]

    def executing():
        return sum(client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    try:
        wait_until(lambda: executing() == len(holds))
        yield
    finally:
        file.touch()
        client.gather(holds)


def our_tasks(client):
    def keys(dask_scheduler):
        return [key for key in dask_scheduler.tasks if "bgp-" in str(key)]

    return client.run_on_scheduler(keys)
