import gc
import os

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from .helpers.clusters import local_cluster

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Dask's profiler and its checks of the event loop cost an idle cluster a tenth of a core. The
# environment reaches the schedulers and workers that tests start by their commands, too.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
os.environ["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "500ms"
dask.config.update(dask.config.config, dask.config.collect_env())


@pytest.fixture(scope="session", autouse=True)
def _frozen_imports():
    """Spare every garbage collection a walk through all that the test modules have imported."""
    gc.freeze()


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """A cluster that all tests share. Its workers start as a user's do, with nothing loaded."""
    with local_cluster(tmp_path_factory.mktemp("workers"), start="spawn") as client:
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


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    x, shop = rng.normal(size=600), rng.choice(["north", "east", "Süd"], 600)
    return pd.DataFrame({"x": x, "shop": shop, "y": x + (shop == "east") + rng.normal(size=600)})


@pytest.fixture(scope="module")
def s3():
    from .helpers.s3 import s3_server  # moto is slow to import

    with s3_server() as server:
        yield server
