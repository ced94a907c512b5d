"""The Dask clusters that commands join or start."""

import contextlib
import logging
import multiprocessing.resource_tracker
import os
from collections.abc import Iterator
from typing import Any

from ..errors import InputError, RunError
from .process import stop_signals_deferred

_CONNECT_SECONDS = 10
"""A longer wait suits a slow scheduler, and a shorter one reports a wrong address sooner."""


@contextlib.contextmanager
def connected_client(address: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    from distributed import Client

    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we report failures ourselves
    try:
        check_address(address)
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(
            f"{address!r} is no scheduler address ({error}). One looks like tcp://host:8786."
        ) from error
    except OSError as error:
        raise RunError(
            f"No Dask scheduler answered at {address} within {_CONNECT_SECONDS} s. "
            "Check the address, and that `dask scheduler` is running there."
        ) from error
    with contextlib.closing(client):
        yield client


def check_address(address: str) -> None:
    """Raise a ValueError unless the address has a host and a port.

    A Client would find these faults only after its time-out, and then fail to close.
    """
    from distributed.comm import get_address_host_port, parse_address

    if not parse_address(address)[1] or not 0 < get_address_host_port(address)[1] < 2**16:
        raise ValueError("it needs a host and a port")


@contextlib.contextmanager
def two_worker_client(folder: str) -> Iterator[Any]:
    """Yield a client of a new two-process cluster on loopback, with its files in `folder`."""
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    if os.name == "posix":  # starting the tracker unblocks SIGINT, so do it before we block that
        multiprocessing.resource_tracker.ensure_running()
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(temporary_directory=folder))
        with stop_signals_deferred():
            cluster = LocalCluster(
                n_workers=2,
                threads_per_worker=min(2, max(1, CPU_COUNT // 2)),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(contextlib.closing(Client(cluster)))
        yield client
