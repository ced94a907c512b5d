"""Starting the service's parts, and stopping them in order."""

import contextlib
import hashlib
import ipaddress
import logging
import os
import secrets
import socket
import sys

import uvicorn

from ..errors import InputError, warn
from .cluster import ClusterMonitor
from .immediate import ImmediateRequests
from .jobs import JobRunner
from .limits import Limits
from .metrics import Metrics
from .records import JobRecords
from .roots import Roots
from .web.middleware import AdmissionMiddleware
from .web.routes import build_app

_TOKEN_VARIABLE = "BGP_DASK_TOKEN"
_SHUTDOWN_SECONDS = 5
"""Requests that are under way have this long to finish when the service is stopped."""
_log = logging.getLogger(__name__)


def serve(
    roots: Roots, scheduler: str | None, host: str, port: int, state: str | None, limits: Limits
) -> None:
    """Run the service until a signal stops it."""
    given_token = _given_token()
    token = given_token or secrets.token_urlsafe(32)
    state = os.path.abspath(state or _default_state(roots))
    cluster = ClusterMonitor(scheduler)
    metrics = Metrics()
    immediate = ImmediateRequests(roots, limits)
    with contextlib.ExitStack() as parts:
        listener = parts.enter_context(_listen(host, port))
        records = parts.enter_context(contextlib.closing(JobRecords(state)))
        _log_to_stderr()
        jobs = JobRunner(records, cluster, roots, limits, metrics)
        for part in (cluster, jobs):
            part.start()
            parts.callback(part.stop)
        parts.callback(immediate.stop)
        app = build_app(records, cluster, jobs, immediate, metrics)
        config = uvicorn.Config(
            AdmissionMiddleware(app, token, metrics),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        )
        _log.info("Job records are in %s", state)
        if not given_token:
            print(f"Token: {token}")
        print(f"Listening on {_url(listener)}", flush=True)
        uvicorn.Server(config).run([listener])


def _given_token() -> str | None:
    token = os.environ.pop(_TOKEN_VARIABLE, None)  # children have no use for it
    if token is None:
        return None
    token = token.strip()
    if not (token and token.isascii() and token.isprintable()):
        raise InputError(
            f"{_TOKEN_VARIABLE} must be printable ASCII, and not empty. Unset it to have one made."
        )
    return token


def _default_state(roots: Roots) -> str:
    """Return a folder named after the first root, so a restart anywhere finds its jobs."""
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    digest = hashlib.sha256(os.fsencode(roots.names[0])).hexdigest()
    return os.path.join(home, "bgp-dask", digest[:16])


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot listen on {host} port {port}: {error}. Choose another --host or --port."
        ) from error
    # asyncio leaves this off for a socket made here, and each answer would then wait 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if not ipaddress.ip_address(address[0]).is_loopback:
        warn("The service speaks plain HTTP. Put a TLS proxy in front, or the token can be read.")
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _log_to_stderr() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    for name, level in ((__package__, logging.INFO), ("uvicorn", logging.WARNING)):
        logging.getLogger(name).addHandler(handler)
        logging.getLogger(name).setLevel(level)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we report failures ourselves
