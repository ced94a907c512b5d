"""Running graphs on this process's threads, through Dask's threaded scheduler."""

import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import dask.local
import dask.threaded
from dask.system import CPU_COUNT
from dask.typing import Key

from ..io.scratch import configured_place, local_root
from ..report.layout import size_text
from .memory import available_memory
from .runner import Capacity, Progress, Runner, Tasks, needed_graph
from .scratch.base import Scratch
from .scratch.folders import SharedFolder
from .scratch.objects import ObjectStore

_USABLE_MEMORY = 0.7
"""Tasks may plan on this share of the free memory. The rest allows for errors in the plan."""
_this_thread = threading.local()


def stop_if_cancelled() -> None:
    """Raise CancelledError in a local task whose run has failed or been interrupted."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled and cancelled.is_set():
        raise CancelledError


class LocalRunner(Runner):
    """A runner that uses this process's threads, and fewer of them if memory is short."""

    remote = False

    def __init__(self, progress: Progress | None) -> None:
        super().__init__(progress)
        self._threads: int = dask.config.get("num_workers", None) or CPU_COUNT

    def capacities(self) -> list[Capacity]:
        memory = available_memory()
        description = f"this machine, with {size_text(memory)} free,"
        counts = [self._threads >> halvings for halvings in range(self._threads.bit_length())]
        return [Capacity(count, _USABLE_MEMORY * memory / count, description) for count in counts]

    def use(self, capacity: Capacity) -> None:
        self._threads = capacity.threads

    def scratch(self) -> Scratch:
        place = configured_place()
        return ObjectStore(place) if place and not place.is_local else SharedFolder(local_root())

    def run(
        self,
        tasks: Tasks,
        arrays: Sequence[da.Array],
        outputs: Sequence[Key],
        stage: str = "",
        counted: Sequence[Key] = (),
    ) -> list[Any]:
        graph = needed_graph(tasks, arrays) if arrays else tasks
        callbacks = self._progress_callbacks(stage, set(counted))
        if len(graph) == 1 or self._threads == 1:
            return list(dask.local.get_sync(graph, list(outputs), callbacks=callbacks))
        cancelled = threading.Event()
        pool = ThreadPoolExecutor(
            self._threads,
            thread_name_prefix="bgp-dask",
            initializer=setattr,
            initargs=(_this_thread, "cancelled", cancelled),
        )
        try:
            return list(dask.threaded.get(graph, list(outputs), pool=pool, callbacks=callbacks))
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)

    def _progress_callbacks(self, stage: str, waiting: set[Key]) -> list[Any]:
        """Return the Dask callbacks that report progress as the `waiting` keys finish."""
        progress, total = self.progress, len(waiting)
        if not progress or not total:
            return []

        def after_task(key: Key, *_: object) -> None:
            if key in waiting:
                waiting.remove(key)
                progress(stage, total - len(waiting), total)

        progress(stage, 0, total)
        return [(None, None, None, after_task, None)]  # the fourth is Dask's `posttask`
