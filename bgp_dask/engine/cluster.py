"""Running graphs on a dask.distributed cluster."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import dask.array as da
from dask.task_spec import Task, TaskRef
from distributed import Client, Future, KilledWorker, as_completed
from distributed.client import ClosedClientError, FutureCancelledError
from distributed.shuffle._exceptions import P2POutOfDiskError

from ..errors import RunError
from ..report.layout import size_text
from .runner import Capacity, Disk, Progress, Runner, Tasks, graph_of, unique_name
from .scratch import configured_root, scratch_allowed, scratch_folder
from .stalls import failing_if_stalled
from .survey import Worker, all_workers_see, survey

# Dask pauses a worker at 80% of its limit, and an idle worker with our imports takes about this.
_USABLE_MEMORY, _IDLE_WORKER_BYTES = 0.75, 256 * 2**20
# Measured: a long P2P exchange holds about this much more, which Dask can neither see nor spill.
_P2P_WORKER_BYTES = 256 * 2**20


class ClusterRunner(Runner):
    remote = True

    def __init__(self, client: Client, progress: Progress | None) -> None:
        super().__init__(progress)
        self._client = client
        self._workers = survey(client)

    def capacities(self, p2p: bool) -> list[Capacity]:
        tightest = min(self._workers, key=lambda worker: _task_memory(worker, p2p))
        described = (
            f"a worker with {size_text(tightest.memory_limit)} and {tightest.threads} "
            f"thread{'s' * (tightest.threads > 1)}"
        )
        threads = sum(worker.threads for worker in self._workers)
        return [Capacity(threads, _task_memory(tightest, p2p), described)]

    def scratch_root(self) -> str | None:
        """The configured folder, or else the workers' common local directory, if all see it."""
        if not scratch_allowed():
            return None
        configured = configured_root()
        roots = {configured or os.path.dirname(worker.folder) for worker in self._workers}
        root = roots.pop()
        if roots or not (configured or os.access(root, os.W_OK)):
            return None
        with scratch_folder(root) as probe:
            return root if all_workers_see(self._client, probe) else None

    def worker_disks(self) -> list[Disk]:
        by_disk = defaultdict(list)
        for worker in self._workers:
            by_disk[worker.host, worker.device].append(worker)
        return [
            Disk(
                described=f"{os.path.dirname(sharing[0].folder)} on {host}",
                free_bytes=sharing[0].free_disk,
                share=len(sharing) / len(self._workers),
            )
            for (host, _), sharing in by_disk.items()
        ]

    def run(
        self,
        tasks: Tasks,
        arrays: Sequence[da.Array],
        outputs: Sequence[Any],
        stage: str = "",
        counted: Sequence[Any] = (),
    ) -> list[Any]:
        # A future on a counted task itself would pin its large result in memory.
        name = unique_name("count")
        markers = {
            (name, i): Task((name, i), _nothing, TaskRef(key))
            for i, key in enumerate(counted if self.progress else ())
        }
        graph = graph_of(name, tasks | markers, arrays)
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
        except P2POutOfDiskError as error:
            raise RunError(
                'The exchange filled a worker\'s disk. Free some, or use method="streaming".'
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


def _nothing(_: Any) -> None:
    return None


def _task_memory(worker: Worker, p2p: bool) -> float:
    if not worker.memory_limit:
        return math.inf
    room = max(
        0.0, _USABLE_MEMORY * worker.memory_limit - _IDLE_WORKER_BYTES - p2p * _P2P_WORKER_BYTES
    )
    # P2P's buffers fill only when the network or the disk lags, so they get at most half.
    return (room - (min(worker.p2p_buffers, room / 2) if p2p else 0)) / worker.threads
