"""Scratch files on each worker's own disk, which the others fetch over Dask's connections.

Senders only write. A receiver asks for what it is about to use, and a holder serves a few
requests at a time, so memory does not depend on the data's size or on any worker's speed.
"""

import asyncio
import contextlib
import os
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from distributed import Client, Scheduler, SchedulerPlugin, Worker, WorkerPlugin, get_worker
from distributed.comm import Comm
from distributed.core import Status, send_recv
from distributed.protocol import to_serialize

from ...arrays import Floats
from ...io.scratch import delete_files, remove_folder
from ..inspection import WorkerInfo, ask_workers
from ..layout import WORKER_DISKS
from ..runner import unique_name
from .base import Disk, Extent, FilesLost, Fill, FolderNotShared, Scratch, ScratchFiles
from .folders import FolderFiles
from .parts import Parts, scatter
from .prefetch import prefetched

# A thread's buffers hold the messages that it serves, and those that it has asked for.
_SERVED_MESSAGES, _REQUESTED_MESSAGES = 2, 4
_MESSAGE_BYTES = WORKER_DISKS.buffer_bytes // (_SERVED_MESSAGES + _REQUESTED_MESSAGES)
_MAX_FETCH_ATTEMPTS = 2
_MIN_WAIT, _MAX_WAIT = 0.25, 8.0
"""The first and the longest wait, in seconds, before asking whether a silent holder is alive.

Shorter waits notice a death sooner, but send the scheduler more questions.
"""


class WorkerDisks(Scratch):
    """Scratch space in each worker's local directory, for a cluster that shares no folder."""

    medium = WORKER_DISKS

    def __init__(self, client: Client, workers: Sequence[WorkerInfo]) -> None:
        self._client, self._workers = client, workers

    def disks(self) -> list[Disk]:
        by_disk = defaultdict(list)
        for worker in self._workers:
            by_disk[worker.host, worker.device].append(worker)
        threads = sum(worker.threads for worker in self._workers)
        return [
            Disk(
                description=f"{os.path.dirname(sharing[0].folder)} on {host}",
                free_bytes=sharing[0].free_disk,
                share=sum(worker.threads for worker in sharing) / threads,
            )
            for (host, _), sharing in by_disk.items()
        ]

    @contextlib.contextmanager
    def opened(self, chunk_bytes: int) -> Iterator[ScratchFiles]:
        client = self._client
        self._name = name = unique_name("dask")
        try:
            client.register_plugin(_CleanupPlugin(name, client.id), name)
            with contextlib.suppress(OSError):  # a worker has just died
                client.register_plugin(_FileServerPlugin(name), name)
            yield _WorkerFiles(name)
        finally:
            # If the scheduler is out of reach, its plugin does this when it notices.
            for unregister in (client.unregister_worker_plugin, client.unregister_scheduler_plugin):
                with contextlib.suppress(Exception):
                    unregister(name)

    def delete(self, prefix: str) -> None:
        ask_workers(self._client, _delete, self._name, prefix)

    def departed(self, holders: set[str]) -> set[str]:
        return holders - set(self._client.nthreads())


class _CleanupPlugin(SchedulerPlugin):
    """A scheduler plugin that ends an exchange if its driver is killed outright."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)


class _FileServerPlugin(WorkerPlugin):
    """A worker plugin that keeps one exchange's folder, and serves its files to other workers.

    Dask also gives it to workers that join later.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def setup(self, worker: Worker) -> None:
        self._files = FolderFiles(_folder(worker, self.name))
        self._slots = asyncio.Semaphore(_SERVED_MESSAGES * worker.state.nthreads)
        os.makedirs(self._files.folder, 0o700, exist_ok=True)
        worker.handlers[self.name] = self._serve

    async def teardown(self, worker: Worker) -> None:
        worker.handlers.pop(self.name, None)
        await asyncio.to_thread(remove_folder, self._files.folder)

    async def _serve(self, comm: Comm, extents: Sequence[tuple[str, int, int]]) -> Status | None:
        async with self._slots:
            try:
                values = await asyncio.to_thread(self._read_extents, extents)
            except FolderNotShared:  # this worker has restarted at its old address
                return None
            await comm.write({"values": to_serialize(values)})
            await comm.read()  # a write only queues: the memory is free once it has arrived
        return Status.dont_reply

    def _read_extents(self, extents: Sequence[tuple[str, int, int]]) -> Floats:
        values, start = np.empty(sum(size for *_, size in extents) // 8), 0
        for name, offset, size in extents:
            self._files.fill(name, offset, [values[None, start : start + size // 8]])
            start += size // 8
        return values


@dataclass(frozen=True)
class _WorkerFiles(ScratchFiles):
    """An exchange's files, each kept on the disk of the worker that wrote it."""

    name: str

    def write(self, name: str, chunks: Iterable[Parts]) -> str:
        with self._local_files() as (worker, own):
            own.write(name, chunks)
        return worker.address

    def read(self, extents: Iterable[Extent]) -> Generator[Fill, None, None]:
        worker = get_worker()
        loop = cast(Any, worker.loop).asyncio_loop  # Tornado's base class does not declare it

        def fills(batch: list[Extent]) -> list[Fill]:
            if batch[0].holder == worker.address:
                return [partial(self._fill, extent) for extent in batch]
            fetching = _fetch(worker, self.name, batch)
            values = asyncio.run_coroutine_threadsafe(fetching, loop).result()
            edges = np.cumsum([extent.size // 8 for extent in batch])[:-1]
            return [partial(scatter, piece) for piece in np.split(values, edges)]

        requests = (
            (sum(e.size for e in batch if e.holder != worker.address), partial(fills, batch))
            for batch in _batches(extents)
        )
        results = prefetched(requests, _REQUESTED_MESSAGES * _MESSAGE_BYTES)
        with contextlib.closing(results):
            for each in results:
                yield from each

    def _fill(self, extent: Extent, parts: Parts) -> None:
        with self._local_files() as (_, own):
            own.fill(extent.name, extent.offset, parts)

    @contextlib.contextmanager
    def _local_files(self) -> Iterator[tuple[Worker, FolderFiles]]:
        worker = get_worker()
        try:
            yield worker, FolderFiles(_folder(worker, self.name))
        except FolderNotShared as error:
            raise FilesLost(worker.address) from error


def _folder(worker: Worker, name: str) -> str:
    return os.path.join(worker.local_directory, name)


async def _delete(name: str, prefix: str, dask_worker: Worker) -> None:
    await asyncio.to_thread(delete_files, _folder(dask_worker, name), prefix)


def _batches(extents: Iterable[Extent]) -> Iterator[list[Extent]]:
    """Yield runs of extents that have one holder, and fit in one message."""
    batch: list[Extent] = []
    size = 0
    for extent in extents:
        if batch and (extent.holder != batch[0].holder or size + extent.size > _MESSAGE_BYTES):
            yield batch
            batch, size = [], 0
        batch.append(extent)
        size += extent.size
    if batch:
        yield batch


async def _fetch(worker: Worker, name: str, batch: list[Extent]) -> Floats:
    """Fetch a batch's values from its holder, with a retry, or raise `FilesLost`."""
    holder = batch[0].holder
    for _ in range(_MAX_FETCH_ATTEMPTS):
        request = asyncio.ensure_future(_request(worker, name, batch))
        wait_seconds = _MIN_WAIT
        try:
            # Dask would try a dead worker for half a minute, so ask the scheduler if it is alive.
            while not (await asyncio.wait([request], timeout=wait_seconds))[0]:
                if not await worker.scheduler.ncores(workers=[holder]):
                    raise FilesLost(holder)
                wait_seconds = min(2 * wait_seconds, _MAX_WAIT)
            if (values := request.result()) is not None:
                return values
        except (TimeoutError, OSError):
            continue
        finally:
            request.cancel()
    raise FilesLost(holder)


async def _request(worker: Worker, name: str, batch: list[Extent]) -> Floats | None:
    """Ask the holder once for a batch's values. Return None if it does not have the files."""
    holder = batch[0].holder
    comm = await worker.rpc.connect(holder)
    try:
        answer = await send_recv(comm, op=name, extents=[tuple(extent[1:]) for extent in batch])
        if answer is None:
            return None
        await comm.write("OK")
        return np.asarray(answer["values"])
    finally:
        worker.rpc.reuse(holder, comm)
