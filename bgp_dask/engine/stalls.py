"""Noticing a cluster that has stopped for lack of memory, which Dask would wait on for ever."""

import contextlib
import threading
from collections.abc import Iterator

from distributed import Client, Future

from ..errors import RunError
from .scratch.base import OR_STREAMING

_POLL_SECONDS = 5.0
_MAX_IDLE_POLLS = 12
"""A cluster has stalled once this many polls in a row find it idle.

Fewer would report a stall sooner, but might give up on a worker that was about to resume.
"""


@contextlib.contextmanager
def failing_if_stalled(client: Client, futures: list[Future]) -> Iterator[None]:
    """Cancel the futures and raise a RunError if the cluster stalls during the block.

    It has stalled when for a minute some worker has been paused, and none has run a task.
    """
    done, stalled = threading.Event(), threading.Event()

    def watch() -> None:
        idle_polls = 0
        while not done.wait(_POLL_SECONDS):
            with contextlib.suppress(Exception):  # the run itself reports a lost scheduler
                idle_polls = idle_polls + 1 if _is_stuck(client) else 0
                if idle_polls >= _MAX_IDLE_POLLS:
                    stalled.set()
                    client.cancel(futures)

    threading.Thread(target=watch, name="stall-watch", daemon=True).start()
    try:
        yield
    except BaseException as error:
        if stalled.is_set() and not isinstance(error, KeyboardInterrupt | SystemExit):
            raise RunError(
                "The cluster has stalled: workers are paused for lack of memory, and none is "
                "working. Restart them with more memory per thread, " + OR_STREAMING + "."
            ) from error
        raise
    finally:
        done.set()


def _is_stuck(client: Client) -> bool:
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    working = any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers)
    return not working and any(worker["status"] == "paused" for worker in workers)
