"""The `serve` subcommand."""

import importlib.util
from typing import Annotated

from typer import Option

from ..errors import InputError, MissingExtra
from .clusters import check_address

_LIMITS = "Limits"
_EXTRA_MODULES = ("fastapi", "prometheus_client", "uvicorn")


def serve(
    root: Annotated[
        list[str],
        Option(
            help="A folder or object-store prefix that requests may use. Repeat for several; "
            "relative paths start at the first.",
            metavar="DIR",
        ),
    ],
    scheduler: Annotated[
        str | None,
        Option(help="Run on this Dask cluster. Default: start a local one.", metavar="ADDRESS"),
    ] = None,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(help="0 takes any free port.", min=0, max=65535)] = 8700,
    state: Annotated[
        str | None,
        Option(
            help="A local folder for the job records. Default: in ~/.local/state/bgp-dask.",
            metavar="DIR",
        ),
    ] = None,
    max_queued: Annotated[
        int, Option(help="Jobs that may wait.", min=1, rich_help_panel=_LIMITS)
    ] = 1000,
    max_running: Annotated[
        int, Option(help="Jobs that run at once.", min=1, max=256, rich_help_panel=_LIMITS)
    ] = 2,
    max_sketch_mib: Annotated[
        int, Option(help="The largest sketch, in MiB.", min=1, rich_help_panel=_LIMITS)
    ] = 1024,
) -> None:
    """Take jobs over HTTP. The bearer token is BGP_DASK_TOKEN, or else is made and printed."""
    if not all(map(importlib.util.find_spec, _EXTRA_MODULES)):
        raise MissingExtra("The service", "service")
    from ..service import server
    from ..service.limits import Limits
    from ..service.roots import Roots

    try:
        if scheduler is not None:
            check_address(scheduler)
    except ValueError as error:
        raise InputError(f"--scheduler looks like tls://host:8786, not {scheduler!r}.") from error
    limits = Limits(max_queued, max_running, max_sketch_mib * 2**20)
    server.serve(Roots.of(root), scheduler, host, port, state, limits)
