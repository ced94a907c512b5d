"""The child process that runs one work item: it checks the paths, and calls the library."""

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
from ..sketching.admission import also_checking_plans
from .actions import ACTIONS, require_small_plan
from .child_process import Send
from .dispatch import WorkItem
from .request_paths import in_first_root, with_checked_paths

_CLOSE_SECONDS = 2
"""The result waits at most this long for the client to close, in case the scheduler has gone."""


def main(send: Send, work: WorkItem) -> None:
    """Run the work, and send its progress, its warnings, and at last its result or error."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we report failures ourselves
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", BGPWarning)
    warnings.showwarning = lambda message, *_, **__: send(("warning", _worded(message)))
    check_plan = partial(require_small_plan, max_bytes=work.max_sketch_bytes)
    ending: tuple[Any, ...]
    try:
        with (
            labelled("source", "target", "weights"),
            in_first_root(work.roots),
            also_checking_plans(check_plan),
            restricted_by(lambda path: work.roots.require_no_links_out([work.roots.locate(path)])),
            _client(work) as client,
        ):
            execution = {"client": client, "progress": lambda *state: send(("progress", *state))}
            options = with_checked_paths(work.request, work.roots)
            options.pop("kind", None)
            ending = "result", _as_json(ACTIONS[work.action](work, options, execution))
    except BGPError as error:
        ending = "error", _worded(error), isinstance(error, InputError)
    except Exception as error:
        traceback.print_exc()
        ending = "error", _as_json(f"{type(error).__name__}: {error}"), False
    send(ending)


def _worded(message: str | Exception) -> str:
    return str(_as_json(in_fields(message)))


def _as_json(value: Any) -> Any:
    """Return the value as a response can carry it, with any invalid Unicode in a name replaced."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return json.loads(text.encode(errors="replace"))


@contextlib.contextmanager
def _client(work: WorkItem) -> Iterator[Client | None]:
    if not (scheduler := work.scheduler):
        yield None
        return
    client = Client(scheduler.address, security=scheduler.security, set_as_default=False)
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):  # the scheduler may be gone, but the result stands
            client.close(_CLOSE_SECONDS)
