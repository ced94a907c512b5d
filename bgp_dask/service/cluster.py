"""Watching whether the Dask scheduler is there, and whether it is still the same one."""

import asyncio
import logging
import threading
from dataclasses import dataclass, field
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Security
from distributed.comm import Comm, CommClosedError, connect, parse_address
from distributed.core import send_recv

from ..errors import InputError, MissingExtra
from .child_process import ChildProcess

_PROBE_SECONDS = 0.5
"""The pause between probes. A shorter one finds a lost scheduler sooner, with more messages."""
_CONNECT_SECONDS = 3.0
"""A scheduler that accepts no connection in this time counts as absent until the next probe."""
_TIMEOUT_SETTING = "distributed.comm.timeouts.tcp"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SchedulerInfo:
    """A scheduler that has answered, and how to connect to it."""

    address: str
    id: str
    """The scheduler's own id, which changes when it restarts."""
    security: Security = field(compare=False)
    workers: int = field(compare=False)


class ClusterMonitor:
    """Keeps `scheduler` up to date from a thread. It is None while no scheduler answers.

    Given no address, it runs an embedded cluster, and starts another if that one ends.
    """

    def __init__(self, address: str | None) -> None:
        self.scheduler: SchedulerInfo | None = None
        self._address, self._is_embedded = address, address is None
        self._embedded: ChildProcess | None = None
        self._security = _configured_security(address) if address else _private_security()
        self._fault: str | None = None
        self._loop = asyncio.new_event_loop()
        self._comm: Comm | None = None
        self._probing, self._stopping = threading.Lock(), threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="cluster", daemon=True)

    def start(self) -> None:
        """Start watching."""
        self._watcher.start()

    def stop(self) -> None:
        """Stop watching, and wait for any embedded cluster to end."""
        self._stopping.set()
        if self._is_embedded:
            self._watcher.join()

    def probe(self) -> SchedulerInfo | None:
        """Ask the scheduler now, and return it, or None if it does not answer."""
        with self._probing:
            if not self._address:
                return None
            try:
                found, fault = self._loop.run_until_complete(self._identify(self._address)), None
            except Exception as error:  # each transport raises its own kinds
                found, fault = None, f"{type(error).__name__}: {error.__cause__ or error}"
            if found and found != self.scheduler:
                _log.info("Connected to the scheduler at %s", self._address)
            elif fault and not self._fault:
                _log.warning("No scheduler at %s; jobs will wait. %s", self._address, fault)
            self.scheduler, self._fault = found, fault
            return found

    async def _identify(self, address: str) -> SchedulerInfo:
        """Ask who the scheduler is. Wait long, since it may only be busy with a large graph."""
        async with asyncio.timeout(2 * parse_timedelta(dask.config.get(_TIMEOUT_SETTING))):
            try:
                identity = await self._ask(address)
            except CommClosedError:  # perhaps only the connection was lost
                identity = await self._ask(address)
        return SchedulerInfo(address, identity["id"], self._security, identity["n_workers"])

    async def _ask(self, address: str) -> Any:
        if self._comm is None or self._comm.closed():
            options = self._security.get_connection_args("client")
            self._comm = await connect(address, _CONNECT_SECONDS, **options)
        return await send_recv(self._comm, op="identity", n_workers=0)  # closes it on a failure

    def _watch(self) -> None:
        while not self._stopping.is_set():
            if self._is_embedded:
                self._keep_embedded_running()
            self.probe()
            self._stopping.wait(_PROBE_SECONDS if self._address else 0.1)
        if self._embedded:
            self._embedded.stop()

    def _keep_embedded_running(self) -> None:
        try:
            self._embedded = self._embedded or ChildProcess("embedded_cluster", self._security)
            self._address = self._embedded.receive(0) or self._address
        except (EOFError, OSError):
            _log.warning("The embedded cluster ended. Starting another.")
            if self._embedded:
                self._embedded.stop()
            self._embedded = self._address = self.scheduler = None
            self._stopping.wait(_PROBE_SECONDS)


def _private_security() -> Security:
    """Return new TLS keys, without which any user of the machine could use the cluster."""
    try:
        return Security.temporary()
    except ImportError as error:
        raise MissingExtra("The embedded cluster", "service") from error


def _configured_security(address: str) -> Security:
    security, wants_tls = Security(), parse_address(address)[0] == "tls"
    remedy = (
        "Set DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
        "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY to readable PEM files."
    )
    try:
        context = security.get_connection_args("client")["ssl_context"]
    except OSError as error:
        raise InputError(f"Cannot load the cluster's certificates: {error}. {remedy}") from error
    if wants_tls and not context:
        raise InputError(f"{address} needs a certificate. {remedy}")
    if security.require_encryption and not wants_tls:
        raise InputError(f"Dask is set to require encryption, so {address} must start with tls://.")
    return security
