import contextlib
import logging
import os
import subprocess
import sys
import time

import dask
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

from bgp_dask.sketching import layout

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

both_methods = pytest.mark.parametrize("method", ["butterfly", "streaming"])


@contextlib.contextmanager
def blocks_of(rows, fan_out=256):
    """Make the butterfly cut a small input into many blocks, as it would a large one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_MAX_BLOCK_ROWS", rows)
        patch.setattr(layout, "MAX_FAN_OUT", fan_out)
        yield


@contextlib.contextmanager
def local_cluster(folder, workers=2, threads=1, host="127.0.0.1", **options):
    with (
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


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("workers")) as client:
        yield client


@pytest.fixture
def one_thread():
    """For thousands of tiny fits, which would spend their time handing work between threads."""
    with dask.config.set(num_workers=1):
        yield


@pytest.fixture(params=["files", "workers"])
def exchange(request):
    with dask.config.set({"bgp.scratch": None if request.param == "files" else False}):
        yield request.param


@pytest.fixture(scope="session")
def problem():
    """Large enough to be sketched by default."""
    rng = np.random.default_rng(7)
    A = rng.normal(size=(20_011, 11)) + np.arange(11)
    b = A @ rng.normal(size=11) + 3 + rng.normal(size=len(A))
    A.flags.writeable = b.flags.writeable = False
    return A, b


def save(path, values, names=None, **options):
    attributes = {"column_names": list(names)} if names else None
    array = zarr.create_array(
        str(path), shape=values.shape, dtype=values.dtype, attributes=attributes, **options
    )
    array[...] = values
    return str(path)


def wait_until(condition, seconds=180):
    """Polls. The limit only turns a hang into a failure."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def leftovers(folder):
    """Files of an exchange, in a shared folder or on a worker's own disk."""
    return [
        os.path.join(parent, name)
        for parent, folders, files in os.walk(folder)
        for name in folders + files
        if name.startswith("bgp-dask-")
    ]


def bgp_dask(*arguments, **options):
    command = [sys.executable, "-m", "bgp_dask", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)
