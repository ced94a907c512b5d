"""The interfaces that every kind of scratch space implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import RunError
from ...io.scratch import configured_place, scratch_allowed
from ...messages import setting
from ..layout import OBJECT_STORE, SHARED_FOLDER, WORKER_DISKS, Medium
from .parts import Parts

OR_STREAMING = "or use " + setting("method", "streaming")
"""The remedy that needs no scratch space. Join it to a message with `+`."""

Fill = Callable[[Parts], None]
"""A function that copies one extent's values into matrices of the same total size."""


def configured_medium() -> Medium:
    """Return the kind of scratch space that the settings ask for.

    A cluster's runner may use another, if it finds that the workers do not share the folder.
    """
    if (place := configured_place()) and not place.is_local:
        return OBJECT_STORE
    return SHARED_FOLDER if scratch_allowed() else WORKER_DISKS


class FolderNotShared(RunError):
    """Some worker, probably a new one, does not see the scratch folder."""


class FilesLost(RunError):
    """The worker that held some files no longer serves them. Its address is the one argument."""


class Extent(NamedTuple):
    """A byte range in a scratch file. `holder` is what `ScratchFiles.write` returned for it."""

    holder: str
    name: str
    offset: int
    size: int


@dataclass(frozen=True)
class Disk:
    """A disk that holds scratch files, and its free space."""

    description: str
    free_bytes: int
    share: float
    """The fraction of an exchange's bytes that is written to this disk."""


class ScratchFiles(ABC):
    """The interface through which tasks write and read one exchange's files of float64.

    Writing a file again harms no reader, so a task can safely run twice. Once the exchange has
    ended, a task that is still running can add none.
    """

    @abstractmethod
    def write(self, name: str, chunks: Iterable[Parts]) -> str:
        """Write a file, and return its holder: a worker's address, or "" if all can read it."""

    @abstractmethod
    def read(self, extents: Iterable[Extent]) -> Generator[Fill, None, None]:
        """Yield a `Fill` for each extent, in order. Some may be fetched ahead of their use."""


class Scratch(ABC):
    """The driver's handle on a scratch space, which serves one exchange at a time."""

    medium: Medium

    @abstractmethod
    def disks(self) -> list[Disk]:
        """Return the disks that an exchange could fill up."""

    @abstractmethod
    def opened(self, chunk_bytes: int) -> AbstractContextManager[ScratchFiles]:
        """Open an exchange with chunks of this size. Its files are deleted when it ends."""

    @abstractmethod
    def delete(self, prefix: str) -> None:
        """Delete the open exchange's files whose names start with `prefix`."""

    def departed(self, holders: set[str]) -> set[str]:
        """Return those of the `holders` that have left the cluster, and taken their files along."""
        return set()
