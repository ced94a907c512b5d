"""`dask scheduler` and `dask worker`, started as an operator would, sharing no local directory."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client

import bgp_dask as bgp

from ..helpers.clusters import leftovers
from ..helpers.inputs import save
from ..helpers.processes import bgp_dask, bgp_dask_afresh, wait_until


@contextlib.contextmanager
def dask_command(folder, *arguments, **environment):
    folder.mkdir()
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    process = subprocess.Popen(
        [*command, "--dashboard-address", "127.0.0.1:0"],
        cwd=folder,
        env=os.environ | environment,
        stderr=subprocess.DEVNULL,
    )
    try:
        yield
    finally:
        process.terminate()
        process.wait()


def worker(folder, address, **environment):
    options = ["--nthreads", "1", "--no-nanny", "--local-directory", str(folder)]
    return dask_command(folder, "worker", address, *options, **environment)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("cluster")


@pytest.fixture(scope="module")
def operator(home):
    file = home / "scheduler.json"
    with dask_command(home / "s", "scheduler", "--port", "0", "--scheduler-file", str(file)):
        address = json.loads(wait_until(lambda: file.exists() and file.read_text()))["address"]
        with (
            worker(home / "a", address),
            worker(home / "b", address),
            contextlib.closing(Client(address, set_as_default=False)) as client,
        ):
            client.wait_for_workers(2)
            yield client


@pytest.fixture(scope="module")
def store(home):
    """Of more rows than one block holds, so that the butterfly has to exchange."""
    return save(home / "table", np.random.default_rng(0).normal(size=(600_000, 4)))


def fit_through(client, source, *flags, run=bgp_dask, **options):
    address = client.scheduler.address
    return run("fit", source, "--target", "x3", "--scheduler", address, *flags, **options)


@pytest.mark.parametrize("method", ["butterfly", "streaming"])
def test_fit_through_the_scheduler(operator, home, store, method):
    flags = ["--json", "--seed", 5, "--method", method]
    done = fit_through(operator, "table", *flags, run=bgp_dask_afresh, cwd=home)
    assert (done.returncode, done.stderr) == (0, "")
    expected = bgp.lstsq(store, "x3", intercept=True, seed=5, method=method)
    np.testing.assert_allclose(json.loads(done.stdout)["coef"], expected.coef, rtol=1e-9)
    exchange = json.loads(done.stdout)["plan"]["exchange"]
    assert exchange == ("workers' disks" if method == "butterfly" else "")
    wait_until(lambda: not leftovers(home))


def test_the_workers_clear_up_after_a_driver_that_is_killed(operator, home, store):
    script = f"""if True:
        import os, signal, bgp_dask, distributed
        def die(stage, *_):
            if stage == "pooling":
                print(any(name == "0-0" for *_, names in os.walk({str(home)!r}) for name in names))
                os.kill(os.getpid(), signal.SIGKILL)
        client = distributed.Client({operator.scheduler.address!r})
        bgp_dask.lstsq({store!r}, "x3", client=client, progress=die)
    """
    done = subprocess.run([sys.executable, "-uc", script], capture_output=True, check=False)
    assert (done.returncode, done.stdout) == (-signal.SIGKILL, b"True\n")
    wait_until(lambda: not leftovers(home))
    plugins = operator.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.plugins))
    assert not any(name.startswith("bgp") for name in plugins)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc/self/cwd")
@pytest.mark.parametrize("intercept", ["--intercept", "--no-intercept"])
def test_workers_that_cannot_see_the_store(operator, home, store, intercept):
    # This path leads to the store only from the driver's own working directory.
    done = fit_through(operator, "/proc/self/cwd/table", intercept, cwd=home)
    assert done.returncode == 1
    assert done.stderr.startswith("error: A worker cannot see SOURCE at")
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    ("stand_in", "message"),
    [
        ("raise ModuleNotFoundError('bgp_dask')", "does not have the bgp-dask package"),
        ("__version__ = '0.0.1'", "has bgp-dask 0.0.1"),
    ],
)
def test_a_worker_without_this_package(operator, store, tmp_path, stand_in, message):
    (tmp_path / "bgp_dask.py").write_text(stand_in)
    with worker(tmp_path / "c", operator.scheduler.address, PYTHONPATH=str(tmp_path)):
        operator.wait_for_workers(3)
        done = fit_through(operator, store)
    wait_until(lambda: len(operator.nthreads()) == 2)
    assert done.returncode == 1
    assert done.stderr.startswith("error: The worker tcp://127.0.0.1:")
    assert message in done.stderr
