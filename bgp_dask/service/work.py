"""What a child does with an order: check it, call the library, and report."""

import contextlib
import logging
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from typing import Any

from distributed import Client

from .. import api
from ..engine import Progress
from ..errors import BGPError, BGPWarning, InputError
from ..planner import Plan
from .children import Send
from .limits import require_small_sketch
from .locations import confined
from .orders import Order

_SIZING = ("eps", "delta", "sketch_rows", "pool_size", "rule", "constants", "method")
_NOT_ABOUT_DATA = (*_SIZING, "seed", "ridge", "accuracy", "cov")
_CLOSE_SECONDS = 2


def main(send: Send, order: Order) -> None:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we report failures ourselves
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", BGPWarning)
    warnings.showwarning = lambda message, *_, **__: send(("warning", str(message)))
    ending: tuple[Any, ...]
    try:
        with tempfile.TemporaryDirectory() as empty_folder, _client(order) as client:
            request = confined(order.request, order.roots, empty_folder)
            action = _ACTIONS[order.action]
            ending = "result", action(request, order, client, lambda *p: send(("progress", *p)))
    except BGPError as error:
        ending = "error", str(error), isinstance(error, InputError)
    except Exception as error:
        traceback.print_exc()
        ending = "error", f"{type(error).__name__}: {error}", False
    send(ending)


@contextlib.contextmanager
def _client(order: Order) -> Iterator[Client | None]:
    if not (scheduler := order.scheduler):
        yield None
        return
    client = Client(scheduler.address, security=scheduler.security, set_as_default=False)
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):  # the scheduler may be gone, but the result stands
            client.close(_CLOSE_SECONDS)


def _admitted_plan(request: dict[str, Any], order: Order, client: Client | None) -> Plan:
    source, target, options = _arguments(request)
    data = {key: value for key, value in options.items() if key not in _NOT_ABOUT_DATA}
    sizing = {key: value for key, value in options.items() if key in _SIZING}
    plan = api.dry_run(source, target, client, data, sizing)
    rows = plan._width if plan.exact else plan.sketch_rows
    require_small_sketch(rows, plan._width, order.most_sketch_bytes)
    return plan


def _plan(request: dict[str, Any], order: Order, client: Client | None, _: Progress) -> Any:
    return _admitted_plan(request, order, client).to_dict()


def _fit(request: dict[str, Any], order: Order, client: Client | None, progress: Progress) -> Any:
    _admitted_plan(request, order, client)
    source, target, options = _arguments(request)
    return api.lstsq(source, target, client=client, progress=progress, **options).to_dict()


def _arguments(request: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    options = {key: value for key, value in request.items() if key != "kind"}
    return options.pop("source"), options.pop("target"), options


_ACTIONS = {"plan": _plan, "fit": _fit}
