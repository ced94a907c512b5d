"""Checks of a cluster's versions, resources and file access, made before any work is sent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
from distributed import Client
from zarr.storage import StorePath

from .._version import __version__
from ..errors import InputError, RunError, warn
from ..options import JsonObject
from ..sources.zarr.dask_stores import is_visible, stores_in


@dataclass(frozen=True)
class WorkerInfo:
    """A worker's version of bgp-dask, its threads and memory, and its local directory's disk."""

    version: str | None
    threads: int
    memory_limit: int
    """The limit in bytes, or 0 if there is none."""
    host: str
    folder: str
    device: int
    free_disk: int


def inspect_workers(client: Client) -> list[WorkerInfo]:
    """Describe the cluster's workers, waiting for one if there are none.

    Refuse a cluster in which any process lacks this version of bgp-dask.
    """

    # Nested and self-contained, so that it is pickled whole and runs where we are not installed.
    def describe(dask_worker: Any) -> JsonObject:
        import os
        import shutil
        import socket
        from importlib import import_module

        try:
            version = import_module("bgp_dask").__version__
        except ImportError:
            version = None
        if not hasattr(dask_worker, "memory_manager"):  # the scheduler
            return {"version": version}
        folder = dask_worker.local_directory
        return {
            "version": version,
            "threads": dask_worker.state.nthreads,
            "memory_limit": dask_worker.memory_manager.memory_limit or 0,
            "host": socket.gethostname(),
            "folder": folder,
            "device": os.stat(folder).st_dev,
            "free_disk": shutil.disk_usage(folder).free,
        }

    if client.asynchronous or client.status != "running":
        raise InputError("client must be an open, synchronous distributed.Client.")
    _require_version("The scheduler", client.run_on_scheduler(describe)["version"])
    answers = ask_workers(client, describe)
    while not answers:
        warn("The cluster has no workers yet; waiting for one.")
        client.submit(int, pure=False).result()  # a waiting task makes an adaptive cluster grow
        answers = ask_workers(client, describe)
    for address, answer in answers.items():
        _require_version(f"The worker {address}", answer["version"])
    return [WorkerInfo(**answer) for answer in answers.values()]


def all_workers_see(client: Client, folder: str) -> bool:
    """Return whether every worker can write to the folder."""

    def can_write() -> bool:
        import os

        return os.access(folder, os.W_OK)

    return all(ask_workers(client, can_write).values())


def require_visible_stores(client: Client, arrays: Sequence[da.Array]) -> None:
    """Refuse Dask arrays that read a zarr store which some worker cannot see."""
    stores = {name: path for array in arrays for name, path in stores_in(array).items()}
    answers = ask_workers(client, partial(_unseen, stores)) if stores else {}
    for address, names in answers.items():
        if names:
            raise RunError(
                f"The worker {address} cannot see the zarr array {names[0]}, and would read it as "
                "its fill value. Open it by an absolute path or URL that every worker shares."
            )


def _unseen(stores: dict[str, StorePath]) -> list[str]:
    return [name for name, path in stores.items() if not is_visible(path)]


def ask_workers(client: Client, question: Callable[..., Any], *arguments: object) -> JsonObject:
    """Call `question` on every worker, and return the answers by address.

    A worker that has just died is left out.
    """
    answers = client.run(question, *arguments, on_error="return")
    for address, answer in answers.items():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise RunError(f"The worker {address} could not be inspected: {answer!r}") from answer
    return {
        address: answer for address, answer in answers.items() if not isinstance(answer, OSError)
    }


def _require_version(who: str, version: str | None) -> None:
    if version != __version__:
        has = f"has bgp-dask {version}" if version else "does not have the bgp-dask package"
        raise RunError(
            f"{who} {has}. Install bgp-dask {__version__} on the scheduler and on every worker, "
            "and restart them."
        )
