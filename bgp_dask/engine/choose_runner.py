"""Choosing whether a call runs on a cluster or on this process's threads."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import dask.array as da

from ..errors import InputError
from .local import LocalRunner
from .runner import Progress, Runner, Tasks

if TYPE_CHECKING:
    from distributed import Client


def open_runner(client: "Client | None", progress: Progress | None, data_is_here: bool) -> Runner:
    """Return a runner on `client`, or else on Dask's default client, or else on local threads.

    Data that is in this process's memory is sent to a cluster only on request: sending it takes
    longer than sketching it.
    """
    if client is None and not data_is_here:
        client = default_client()
    if client is None:
        return LocalRunner(progress)
    from distributed import Client

    from .cluster import ClusterRunner

    if not isinstance(client, Client):
        raise InputError(
            f"client must be a distributed.Client, not a {type(client).__name__}. "
            "Connect first, with distributed.Client(address_or_cluster)."
        )
    return ClusterRunner(client, progress)


def compute_by_default(tasks: Tasks, arrays: Sequence[da.Array]) -> list[Any]:
    """Compute all the tasks on Dask's default client if there is one, and otherwise locally."""
    return open_runner(None, None, False).compute(tasks, arrays)


def default_client() -> Any:
    """Return Dask's default client, or None if there is none or this is running in a task."""
    if "distributed" not in sys.modules:
        return None
    import distributed
    from distributed.worker import thread_state

    if getattr(thread_state, "key", None):  # a task that waits for tasks can deadlock its cluster
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None
