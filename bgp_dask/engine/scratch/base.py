"""What every kind of scratch space offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import RunError
from ...io.scratch import configured_place, scratch_allowed
from ..layout import OBJECT_STORE, SHARED_FOLDER, WORKER_DISKS, Medium
from .parts import Parts

OR_STREAMING = 'or use method="streaming"'

Fill = Callable[[Parts], None]
"""Puts an extent's values into parts of that size."""


def configured_medium() -> Medium:
    """What the setting asks for. Only a runner knows whether a folder is really shared."""
    if (place := configured_place()) and not place.is_local:
        return OBJECT_STORE
    return SHARED_FOLDER if scratch_allowed() else WORKER_DISKS


class FolderNotShared(RunError):
    """Some worker, probably a new one, does not see the folder."""


class FilesLost(RunError):
    """The worker that held some files no longer serves them. Its address is the one argument."""


class Extent(NamedTuple):
    """Some bytes of a file."""

    holder: str
    name: str
    offset: int
    size: int


@dataclass(frozen=True)
class Disk:
    described: str
    free_bytes: int
    share: float
    """The part of an exchange that lands here."""


class Files(ABC):
    """One exchange's files of float64, as tasks use them.

    Writing a file again harms no reader, so a task can safely run twice. Once the exchange has
    ended, a task that is still running can add none.
    """

    @abstractmethod
    def write(self, name: str, chunks: Iterable[Parts]) -> str:
        """Returns the holder: the worker that has the file, or "" if all have it."""

    @abstractmethod
    def read(self, extents: Iterable[Extent]) -> Generator[Fill, None, None]:
        """One for each extent. It may fetch some ahead of their use."""


class Scratch(ABC):
    """The driver's side. It serves one exchange at a time."""

    medium: Medium

    @abstractmethod
    def disks(self) -> list[Disk]:
        """Those that can fill up."""

    @abstractmethod
    def opened(self, chunk_bytes: int) -> AbstractContextManager[Files]:
        """For files that are written in chunks of this size. None outlives the context."""

    @abstractmethod
    def delete(self, prefix: str) -> None:
        """The open exchange's files whose names start with this."""

    def departed(self, holders: set[str]) -> set[str]:
        return set()
