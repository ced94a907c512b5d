"""Asking a cluster's processes what they have, before any work is sent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Client

from .._version import __version__
from ..errors import InputError, RunError, warn


@dataclass(frozen=True)
class Worker:
    version: str | None
    threads: int
    memory_limit: int
    p2p_buffers: int
    host: str
    folder: str
    device: int
    free_disk: int


def survey(client: Client) -> list[Worker]:
    """The cluster's workers. Refuses a cluster that cannot run this version's tasks."""

    # Nested and self-contained, so that it is pickled whole and runs where we are not installed.
    def describe(dask_worker: Any) -> dict[str, Any]:
        import os
        import shutil
        import socket
        from importlib import import_module

        import dask

        try:
            version = import_module("bgp_dask").__version__
        except ImportError:
            version = None
        if not hasattr(dask_worker, "memory_manager"):  # the scheduler
            return {"version": version}
        folder = dask_worker.local_directory
        buffers = (
            dask.config.get(f"distributed.p2p.{kind}.buffer") for kind in ("comm", "storage")
        )
        return {
            "version": version,
            "threads": dask_worker.state.nthreads,
            "memory_limit": dask_worker.memory_manager.memory_limit or 0,
            "p2p_buffers": sum(dask.utils.parse_bytes(size) for size in buffers),
            "host": socket.gethostname(),
            "folder": folder,
            "device": os.stat(folder).st_dev,
            "free_disk": shutil.disk_usage(folder).free,
        }

    if client.asynchronous or client.status != "running":
        raise InputError("client must be an open, synchronous distributed.Client.")
    _require_version("The scheduler", client.run_on_scheduler(describe)["version"])
    answers = _ask_workers(client, describe)
    while not answers:
        warn("The cluster has no workers yet; waiting for one.")
        client.submit(int, pure=False).result()  # a waiting task makes an adaptive cluster grow
        answers = _ask_workers(client, describe)
    for address, answer in answers.items():
        _require_version(f"The worker {address}", answer["version"])
    return [Worker(**answer) for answer in answers.values()]


def all_workers_see(client: Client, folder: str) -> bool:
    def can_write() -> bool:
        import os

        return os.access(folder, os.W_OK)

    return all(_ask_workers(client, can_write).values())


def _ask_workers(client: Client, question: Callable[..., Any]) -> dict[str, Any]:
    """Leaves out a worker that has just died."""
    answers = client.run(question, on_error="return")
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
