"""Scratch files in an object store, or behind any other fsspec URL.

Each chunk of a file is one object, sent in one request. An unfinished upload in parts would be
billed, and no listing would show it.
"""

import contextlib
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import BGPError, InputError, RunError, warn
from ...io.places import Place, retried
from ..layout import OBJECT_STORE
from .base import OR_STREAMING, Disk, Extent, Fill, Scratch, ScratchFiles
from .parts import Parts, contiguous_runs, scatter
from .prefetch import prefetched

_LABEL = "the scratch space"
_MARKER = "open"
"""The name of an object that exists for as long as the exchange runs."""
_IN_FLIGHT_BYTES = OBJECT_STORE.buffer_bytes // 2  # clients copy what they send and receive
_REMEDY = (
    "Check the setting bgp.scratch, and give the driver and every worker credentials for it, "
    "in their environments or in bgp.scratch-options; " + OR_STREAMING + "."
)

OnWorkers = Callable[[Callable[[], str]], Iterable[str]]
"""A function that calls its argument on every worker, and returns their answers."""


class ObjectStore(Scratch):
    """Scratch space under a URL, where each exchange has a prefix of its own."""

    medium = OBJECT_STORE

    def __init__(self, root: Place, on_workers: OnWorkers = lambda _: ()) -> None:
        self._root, self._on_workers = root, on_workers

    def disks(self) -> list[Disk]:
        return []

    @contextlib.contextmanager
    def opened(self, chunk_bytes: int) -> Iterator[ScratchFiles]:
        self._folder = self._root.child(f"bgp-dask-{uuid.uuid4().hex}")
        files = _ObjectFiles(self._folder, chunk_bytes)
        files.begin()
        try:
            if problems := [each for each in self._on_workers(files.access_problem) if each]:
                raise InputError(f"A worker cannot use {_LABEL}. " + problems[0] + " " + _REMEDY)
            yield files
        finally:
            try:
                files.end()
            except BGPError as error:  # it must not hide the result, or an earlier error
                left = f"Scratch objects may be left under {self._folder}. Delete them. "
                warn(left + _message(error))

    def delete(self, prefix: str) -> None:
        with contextlib.suppress(BGPError):  # the end of the exchange tries again
            _delete(self._folder, prefix)


@dataclass(frozen=True)
class _ObjectFiles(ScratchFiles):
    """An exchange's files, kept in a folder of an object store."""

    folder: Place
    chunk_bytes: int

    def begin(self) -> None:
        """Write the marker, which also checks that the driver can write here."""
        try:
            with self.folder.explained(_LABEL, writing=True):
                file_system, path = self.folder.file_system()
                if not file_system.async_impl:  # object stores have no folders to make
                    file_system.makedirs(path, exist_ok=True)
                try:
                    self.folder.child(_MARKER).ask("pipe_file", b"open")
                except FileNotFoundError:
                    raise RunError(f"There is no bucket or folder for {self.folder}.") from None
        except RunError as error:
            raise InputError(_message(error) + " " + _REMEDY) from None

    def end(self) -> None:
        """Delete all the exchange's objects.

        The marker goes first, so that a task that writes later sees it gone and cleans up.
        """
        with self.folder.explained(_LABEL, writing=True):
            with contextlib.suppress(FileNotFoundError):
                self.folder.child(_MARKER).ask("rm_file")
            _delete(self.folder, "")
            file_system, path = self.folder.file_system()
            if not file_system.async_impl:
                with contextlib.suppress(OSError):
                    file_system.rmdir(path)

    def access_problem(self) -> str:
        """Return why this process cannot use the exchange, or "" if it can."""
        try:
            return "" if self._is_open() else f"It does not see {self.folder}."
        except BGPError as error:
            return _message(error)

    def write(self, name: str, chunks: Iterable[Parts]) -> str:
        bodies = (b"".join(run.data for run in contiguous_runs(chunk)) for chunk in chunks)
        uploads = (
            (len(body), partial(self.folder.child(f"{name}.{i}").ask, "pipe_file", body))
            for i, body in enumerate(bodies)
        )
        try:
            with self.folder.explained(_LABEL, writing=True):
                list(prefetched(uploads, _IN_FLIGHT_BYTES))
        finally:
            if not self._is_open():
                _delete(self.folder, f"{name}.")
                raise self._deleted_error()
        return ""

    def read(self, extents: Iterable[Extent]) -> Generator[Fill, None, None]:
        downloads = ((extent.size, partial(self._download, extent)) for extent in extents)
        return prefetched(downloads, _IN_FLIGHT_BYTES)

    def _download(self, extent: Extent) -> Fill:
        chunk, start = divmod(extent.offset, self.chunk_bytes)

        def attempt() -> bytes:
            file_system, path = self.folder.child(f"{extent.name}.{chunk}").file_system()
            data = file_system.cat_file(path, start=start, end=start + extent.size)
            if len(data) != extent.size:
                raise OSError(f"{len(data)} bytes arrived, not {extent.size}")
            return data

        with self.folder.explained(_LABEL):
            try:
                return partial(scatter, np.frombuffer(retried(attempt)))
            except FileNotFoundError:
                raise self._deleted_error() from None

    def _is_open(self) -> bool:
        with self.folder.explained(_LABEL):
            try:
                return bool(self.folder.child(_MARKER).ask("cat_file"))
            except FileNotFoundError:
                return False

    def _deleted_error(self) -> RunError:
        return RunError(
            f"Objects under {self.folder} were deleted while the exchange was using them. "
            "Check that no lifecycle rule expires them sooner than a fit ends."
        )


def _message(error: BGPError) -> str:
    """Return an error's own message, as `str` would turn any `setting` in it into plain text."""
    return error.args[0] if len(error.args) == 1 else str(error)


def _delete(folder: Place, prefix: str) -> None:
    def attempt() -> None:
        file_system, root = folder.file_system()
        paths = [p for p in file_system.find(root) if p.rpartition("/")[2].startswith(prefix)]
        if paths:
            with contextlib.suppress(FileNotFoundError):  # a task that wrote one has deleted it
                file_system.rm(paths)

    with folder.explained(_LABEL, writing=True):
        retried(attempt)
