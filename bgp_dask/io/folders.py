"""The few operations that stored outputs need from a file system or an object store."""

import contextlib
import errno
import os
import shutil
import sys
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import IO

from .places import Place

DRAFT_PREFIX = ".draft-"
_NO_DIRECTORY_SYNC = (errno.EINVAL, errno.ENOTSUP)
LOCK = ".lock"


class Folder(ABC):
    """A local or remote folder whose files are read and written whole, by key."""

    def __init__(self, place: Place) -> None:
        self.place = place

    @staticmethod
    def at(place: Place) -> "Folder":
        """Return the right kind of folder for a place."""
        return _LocalFolder(place) if place.is_local else _RemoteFolder(place)

    def read(self, key: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        try:
            return bytes(self.place.child(key).ask("cat_file"))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self) -> list[str]:
        """Return the names of what is directly in the folder. A file lists itself."""
        try:
            paths = self.place.ask("ls", detail=False)
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    @abstractmethod
    def write(self, key: str, data: bytes | memoryview) -> None:
        """Write a file durably but not atomically, so nothing may refer to its key yet."""

    @abstractmethod
    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        """Atomically replace a file's content if it still is `old`, and return whether it was."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """Remove a file, or a folder with all that is under it."""


class _LocalFolder(Folder):
    """A folder on disk, in which a lock file makes `swap` atomic."""

    def write(self, key: str, data: bytes | memoryview) -> None:
        path = os.path.join(self.place.url, key)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with synced_file(path) as file:
            file.write(data)
        sync_directory(os.path.dirname(path))

    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        with self._locked():
            if self.read(key) != old:
                return False
            for name in self.names():
                if name.startswith(DRAFT_PREFIX):  # only the lock's holder makes one
                    self.remove(name)
            draft = DRAFT_PREFIX + uuid.uuid4().hex
            try:
                self.write(draft, new)
                os.replace(os.path.join(self.place.url, draft), os.path.join(self.place.url, key))
            finally:
                self.remove(draft)
            sync_directory(self.place.url)
        return True

    def remove(self, name: str) -> None:
        path = os.path.join(self.place.url, name)
        shutil.rmtree(path, ignore_errors=True)
        with contextlib.suppress(OSError):
            os.unlink(path)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the folder's lock, which the system lifts if its holder dies."""
        with open(os.path.join(self.place.url, LOCK), "ab") as file:
            _lock(file.fileno())
            yield


def _lock(descriptor: int) -> None:
    """Wait for an exclusive lock on a file, which lasts until the file is closed."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_LOCK, 1)  # waits ten seconds, and then fails
    else:
        with contextlib.suppress(ImportError):  # a system with no locks can have one writer
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX)


@contextlib.contextmanager
def synced_file(path: str) -> Iterator[IO[bytes]]:
    """Create a new file for writing, and flush it to the disk at the end."""
    with open(path, "xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def sync_directory(path: str) -> None:
    """Flush a directory's entries to the disk, where the system allows it."""
    if sys.platform == "win32":  # which cannot open a directory
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NO_DIRECTORY_SYNC:
            raise
    finally:
        os.close(descriptor)


class _RemoteFolder(Folder):
    """A folder in an object store. On S3, a conditional write makes `swap` atomic."""

    def write(self, key: str, data: bytes | memoryview) -> None:
        self.place.child(key).ask("pipe_file", bytes(data))

    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        place = self.place.child(key)
        condition: dict[str, str] = {}
        if self.place.url.startswith(("s3://", "s3a://")):
            # The tag is taken before the content is compared, so it is never the newer of the two.
            condition = {"IfNoneMatch": "*"} if old is None else {"IfMatch": place.info()["ETag"]}
        if self.read(key) != old:
            return False
        file_system, path = place.file_system()
        try:
            file_system.pipe_file(path, new, **condition)
        except OSError:
            now = self.read(key)  # the write may have landed, and only its answer been lost
            if now == old:
                raise
            return now == new
        return True

    def remove(self, name: str) -> None:
        # One key at a time: not every S3 server accepts a batch delete.
        with contextlib.suppress(OSError):
            for path in self.place.child(name).ask("find"):
                self.place.at(path).ask("rm_file")
