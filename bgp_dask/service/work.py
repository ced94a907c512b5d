"""What a child does with an order: check it, call the library, and report."""

import contextlib
import json
import logging
import traceback
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from distributed import Client

from ..errors import BGPError, BGPWarning, InputError
from ..io.access import restricted_by
from ..labels import labelled
from ..report.remedies import in_fields
from ..sketching.admission import also_requiring
from .actions import ACTIONS, require_small_plan
from .children import Send
from .locations import confined, in_first_root
from .orders import Order

_CLOSE_SECONDS = 2


def main(send: Send, order: Order) -> None:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we report failures ourselves
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", BGPWarning)
    warnings.showwarning = lambda message, *_, **__: send(("warning", _worded(message)))
    small = partial(require_small_plan, most_bytes=order.most_sketch_bytes)
    ending: tuple[Any, ...]
    try:
        with (
            labelled("source", "target", "weights"),
            in_first_root(order.roots),
            also_requiring(small),
            restricted_by(lambda path: order.roots.inspect([order.roots.locate(path)])),
            _client(order) as client,
        ):
            running = {"client": client, "progress": lambda *state: send(("progress", *state))}
            options = confined(order.request, order.roots)
            options.pop("kind", None)
            ending = "result", _as_json(ACTIONS[order.action](order, options, running))
    except BGPError as error:
        ending = "error", _worded(error), isinstance(error, InputError)
    except Exception as error:
        traceback.print_exc()
        ending = "error", _as_json(f"{type(error).__name__}: {error}"), False
    send(ending)


def _worded(message: object) -> str:
    return str(_as_json(in_fields(str(message))))


def _as_json(value: Any) -> Any:
    """What a response can carry: the name of a file or a column need not be valid Unicode."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return json.loads(text.encode(errors="replace"))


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
