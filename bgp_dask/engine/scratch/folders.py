"""Scratch files in a folder."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from ...errors import RunError
from ...io.scratch import delete_files, scratch_folder
from ..layout import SHARED_FOLDER
from .base import OR_STREAMING, Disk, Extent, Fill, FolderNotShared, Scratch, ScratchFiles
from .parts import Parts, read_parts, write_parts


class SharedFolder(Scratch):
    """Scratch space under a folder that the driver and every worker can see."""

    medium = SHARED_FOLDER

    def __init__(self, root: str) -> None:
        self._root = root

    def disks(self) -> list[Disk]:
        folder = self._root
        while not os.path.exists(folder):  # it is made when the exchange starts
            folder = os.path.dirname(folder)
        return [Disk(self._root, shutil.disk_usage(folder).free, 1.0)]

    @contextlib.contextmanager
    def opened(self, chunk_bytes: int) -> Iterator[ScratchFiles]:
        with scratch_folder(self._root) as self._folder:
            yield FolderFiles(self._folder)

    def delete(self, prefix: str) -> None:
        delete_files(self._folder, prefix)


@dataclass(frozen=True)
class FolderFiles(ScratchFiles):
    """An exchange's files in one folder. Each gets its name only once it is complete."""

    folder: str

    def write(self, name: str, chunks: Iterable[Parts]) -> str:
        path = os.path.join(self.folder, name)
        unfinished = f"{path}.{uuid.uuid4().hex}"
        with self._explained():
            with open(unfinished, "wb", buffering=0) as file:
                for chunk in chunks:
                    write_parts(file, chunk)
            os.replace(unfinished, path)
        return ""

    def read(self, extents: Iterable[Extent]) -> Generator[Fill, None, None]:
        return (partial(self.fill, extent.name, extent.offset) for extent in extents)

    def fill(self, name: str, offset: int, parts: Parts) -> None:
        """Read a file's values from the byte `offset` into `parts`."""
        with self._explained(), open(os.path.join(self.folder, name), "rb", buffering=0) as file:
            file.seek(offset)
            read_parts(file, parts)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            unseen = isinstance(error, FileNotFoundError | PermissionError)
            raise (FolderNotShared if unseen else RunError)(
                f"The exchange through {self.folder} failed: {error.strerror}. Set "
                "DASK_BGP__SCRATCH to another folder or to an object store, " + OR_STREAMING + "."
            ) from error
