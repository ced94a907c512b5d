import contextlib
import shutil
import subprocess

import numpy as np
import pytest

from bgp_dask.cli import flights

from ..helpers.deployments import DEPLOY, Machine, from_compose
from ..helpers.inputs import save
from ..helpers.service import (
    NAMES,
    serve,
    table,
    tls_client,
    tls_settings,
)


@pytest.fixture(scope="package")
def lake(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home") / "lake"
    save(folder / "small.zarr", table(10_000), NAMES)
    save(folder / "weights.zarr", np.arange(10_000) % 3)
    # Of more rows than one block holds, so that the butterfly has to exchange.
    save(folder / "tall.zarr", table(600_000), NAMES, compressors=None)
    return folder


@pytest.fixture(scope="package")
def secret(lake):
    """Beside the root, with a name that starts like the root's."""
    folder = lake.with_name("lake-private")
    save(folder / "table.zarr", table(10_000, seed=2), NAMES)
    save(folder / "y.zarr", table(10_000, seed=2)[:, 3])
    return folder


@pytest.fixture
def folder(lake, tmp_path):
    """A new folder in the root."""
    path = lake / tmp_path.name
    path.mkdir()
    yield path
    shutil.rmtree(path)


@pytest.fixture(scope="package")
def flights_store(lake):
    flights.write_store(lake / "flights.zarr", *flights.flights_design())
    return lake / "flights.zarr"


@pytest.fixture(scope="package")
def certificates(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder = tmp_path_factory.mktemp("tls") / "certificates"
    subprocess.run([DEPLOY / "make-certificates.sh", folder], check=True, capture_output=True)
    return folder


@pytest.fixture(scope="package")
def machine(tmp_path_factory, lake, certificates):
    return Machine(tmp_path_factory.mktemp("compose"), lake, certificates)


@pytest.fixture(scope="package")
def composed(machine, certificates):
    """What compose.yaml describes: its service, and a client of its scheduler."""
    with contextlib.ExitStack() as stack:
        names = ("scheduler", "worker", "worker", "service")
        *_, service = [stack.enter_context(machine.start(from_compose(name))) for name in names]
        client = stack.enter_context(tls_client(machine.address, certificates))
        client.wait_for_workers(2, 90)
        service.wait_for_scheduler()
        yield service, client


@pytest.fixture(scope="package")
def service(composed):
    return composed[0]


@pytest.fixture(scope="package")
def cluster(composed):
    return composed[1]


@pytest.fixture
def start_service(cluster, machine, lake, certificates, tmp_path):
    """Starts further services on the same cluster. Those of one test share their job records."""
    with contextlib.ExitStack() as stack:

        def start(*flags, roots=(lake,), **environment):
            flags = [*(f"--root={root}" for root in roots), "--scheduler", machine.address, *flags]
            settings = tls_settings(certificates) | environment
            return stack.enter_context(serve(tmp_path, *flags, **settings))

        yield start
