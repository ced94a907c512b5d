"""The cluster that the service starts, in a child process, when it is given no scheduler."""

import logging
import threading

import dask
from distributed import LocalCluster, Security

from .child_process import Send

_ROLES = ("scheduler", "worker")  # each has an unguarded web server, so it is given no routes


def main(send: Send, security: Security) -> None:
    """Start the cluster, send its address, and run until the process is stopped."""
    with (
        dask.config.set({f"distributed.{role}.http.routes": [] for role in _ROLES}),
        LocalCluster(
            host="127.0.0.1",
            protocol="tls://",
            security=security,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        send(cluster.scheduler_address)
        threading.Event().wait()
