"""Running graphs on a dask.distributed cluster."""

import math
import os
from collections.abc import Sequence
from typing import Any

import dask.array as da
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import Client, Future, KilledWorker, as_completed
from distributed.client import ClosedClientError, FutureCancelledError

from ..errors import RunError
from ..io.scratch import configured_place, scratch_allowed, scratch_folder
from ..report.layout import size_text
from .inspection import (
    WorkerInfo,
    all_workers_see,
    ask_workers,
    inspect_workers,
    require_visible_stores,
)
from .runner import Capacity, Progress, Runner, Tasks, needed_graph, unique_name
from .scratch.base import Scratch
from .scratch.folders import SharedFolder
from .scratch.objects import ObjectStore
from .scratch.workers import WorkerDisks
from .stalls import failing_if_stalled

# Dask pauses a worker at 80% of its limit, and an idle worker with our imports takes about this.
_USABLE_MEMORY, _IDLE_WORKER_BYTES = 0.75, 256 * 2**20


class ClusterRunner(Runner):
    """A runner that sends graphs to the workers of a `distributed.Client`."""

    remote = True

    def __init__(self, client: Client, progress: Progress | None) -> None:
        super().__init__(progress)
        self._client = client
        self._workers = inspect_workers(client)
        self._scratch: Scratch | None = None
        self._checked: set[str] = set()

    def capacities(self) -> list[Capacity]:
        tightest = min(self._workers, key=_task_memory)
        description = (
            f"a worker with {size_text(tightest.memory_limit)} and {tightest.threads} "
            f"thread{'s' * (tightest.threads > 1)}"
        )
        threads = sum(worker.threads for worker in self._workers)
        return [Capacity(threads, _task_memory(tightest), description)]

    def scratch(self) -> Scratch:
        if not self._scratch:
            self._scratch = self._shared_scratch() or WorkerDisks(self._client, self._workers)
        return self._scratch

    def stop_sharing(self) -> bool:
        self._scratch = WorkerDisks(self._client, self._workers)
        return True

    def _shared_scratch(self) -> Scratch | None:
        """Return scratch space that every worker can reach, or None if there is none.

        It is the configured place, or else the parent of the workers' local directories.
        """
        if not scratch_allowed():
            return None
        place = configured_place()
        if place and not place.is_local:
            return ObjectStore(place, lambda ask: ask_workers(self._client, ask).values())
        roots = {place.url if place else os.path.dirname(each.folder) for each in self._workers}
        root = roots.pop()
        if roots or not (place or os.access(root, os.W_OK)):
            return None
        with scratch_folder(root) as probe:
            return SharedFolder(root) if all_workers_see(self._client, probe) else None

    def run(
        self,
        tasks: Tasks,
        arrays: Sequence[da.Array],
        outputs: Sequence[Key],
        stage: str = "",
        counted: Sequence[Key] = (),
    ) -> list[Any]:
        require_visible_stores(self._client, [a for a in arrays if a.name not in self._checked])
        self._checked |= {array.name for array in arrays}
        # A future on a counted task itself would pin its large result in memory.
        name = unique_name("count")
        markers = {
            (name, i): Task((name, i), _nothing, TaskRef(key))
            for i, key in enumerate(counted if self.progress else ())
        }
        graph = needed_graph(tasks | markers, arrays)
        futures: list[Future] = []
        try:
            futures = list(self._client.get(graph, [*outputs, *markers], sync=False))
            with failing_if_stalled(self._client, futures):
                self._report(stage, futures[len(outputs) :])
                return list(self._client.gather(futures[: len(outputs)]))
        except KilledWorker as error:
            raise RunError(
                "Workers kept dying on the same task, most often for lack of memory. See their "
                f"logs; give each more memory or fewer threads. Last: {error.last_worker.address}."
            ) from error
        except (FutureCancelledError, ClosedClientError) as error:
            raise RunError(f"The cluster dropped the work: {error}") from error
        finally:
            for future in futures:  # whatever is still unfinished is cancelled
                future.release()

    def _report(self, stage: str, markers: list[Future]) -> None:
        if not self.progress or not markers:
            return
        self.progress(stage, 0, len(markers))
        for done, marker in enumerate(as_completed(markers, loop=self._client.loop), 1):
            if marker.status in ("error", "cancelled"):
                marker.result()
            marker.release()
            self.progress(stage, done, len(markers))


def _nothing(_: object) -> None:
    return None


def _task_memory(worker: WorkerInfo) -> float:
    """Return the bytes that each of a worker's threads may use."""
    if not worker.memory_limit:
        return math.inf
    return max(0.0, _USABLE_MEMORY * worker.memory_limit - _IDLE_WORKER_BYTES) / worker.threads
