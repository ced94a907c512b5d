"""Outputs that appear whole or not at all, even if their writer is killed.

On a disk, a hidden draft is renamed. An object store cannot rename, so there one file of the output
is its marker: until it is written, last, it holds a note that no reader can take for data.
"""

import contextlib
import io
import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO

from ..errors import InputError, RunError
from .folders import LOCK, Folder, sync_directory, synced_file
from .places import Place, retried
from .threads import in_threads

_UNFINISHED = b"bgp-dask has not finished writing this output. Run it again. Writer: "
_REMOTE_DRAFT = "_draft-"
_LABEL = "the output"
_MAX_NAME_LENGTH = 48
"""How much of an output's name goes into its draft's, which must stay a legal file name."""


@dataclass(frozen=True, eq=False)
class Draft(ABC):
    """An unfinished output folder, which tasks fill. Any of them may run twice.

    `place` is where the output will be, and `folder` is where the tasks write.
    """

    place: Place
    folder: Place

    @abstractmethod
    def opened(self, key: str) -> contextlib.AbstractContextManager[IO[bytes]]:
        """Open a file for writing, which appears in the draft only once it is whole."""

    @abstractmethod
    def commit(self, keys: Sequence[str], last: Mapping[str, bytes]) -> None:
        """Publish the draft.

        `keys` are all the files that the tasks wrote. `last` are small files to add, of which the
        final one is the marker.
        """


def require_vacant(place: Place, marker: str) -> None:
    """Refuse a place that is unwritable or taken, unless by an output that was left unfinished."""
    require_writable(place)
    with place.explained(_LABEL, opening=True):
        if os.path.lexists(place.url) if place.is_local else _is_taken(Folder.at(place), marker):
            raise taken(place)


def require_writable(place: Place) -> None:
    """Refuse a web address, or a local path that is not in a writable folder."""
    parent = os.path.dirname(place.url)
    while place.is_local and not os.path.lexists(parent):
        parent = os.path.dirname(parent)
    is_writable = not place.is_local or (os.path.isdir(parent) and os.access(parent, os.W_OK))
    if place.is_web or not is_writable:
        raise InputError(f"Cannot write {place}. Choose a path in a writable folder.")


def taken(place: Place) -> InputError:
    """Return the error for an output that exists already."""
    return InputError(f"{place} already exists. Choose a new path, or remove it.")


@contextlib.contextmanager
def drafting(place: Place, marker: str) -> Iterator[Draft]:
    """Yield a draft of an output folder. Nothing is left behind unless it is committed."""
    with _local_draft(place) if place.is_local else _remote_draft(place, marker) as draft:
        yield draft


def write_file(place: Place, data: bytes, replace: bool) -> bool:
    """Write a file atomically. Return False if one exists and `replace` is false."""
    if not place.is_local:
        return retried(_put, place, data, replace)
    path = os.path.realpath(place.url)
    with _hidden_beside(path) as hidden:
        with synced_file(draft := os.path.join(hidden, "draft")) as file:
            file.write(data)
        if not replace:
            with contextlib.suppress(OSError):  # it exists, or this file system has no links
                os.link(draft, path)  # unlike a rename, this never replaces
                sync_directory(os.path.dirname(path))
                return True
            if os.path.lexists(path):
                return False
        os.replace(draft, path)
        sync_directory(os.path.dirname(path))
    return True


def _put(place: Place, data: bytes, replace: bool) -> bool:
    file_system, path = place.file_system()
    try:
        file_system.pipe_file(path, data, mode="overwrite" if replace else "create")
    except OSError:
        if replace or not file_system.exists(path):
            raise
        return bool(file_system.cat_file(path) == data)  # written, but the reply was lost
    return True


class _LocalDraft(Draft):
    """A draft in a hidden folder on disk, which is renamed to commit it."""

    @contextlib.contextmanager
    def opened(self, key: str) -> Iterator[IO[bytes]]:
        # Never make the draft's own folder, so that a task that outlives its run leaves nothing.
        path = os.path.join(self.folder.url, key)
        partial = os.path.join(os.path.dirname(self.folder.url), uuid.uuid4().hex)
        with synced_file(partial) as file:
            yield file
        if "/" in key:
            with contextlib.suppress(FileExistsError):
                os.mkdir(os.path.dirname(path))
        os.replace(partial, path)

    def commit(self, keys: Sequence[str], last: Mapping[str, bytes]) -> None:
        for key, data in last.items():
            with self.opened(key) as file:
                file.write(data)
        paths = [os.path.join(self.folder.url, key) for key in (*keys, *last)]
        if not all(map(os.path.isfile, paths)):
            raise _incomplete(self.place)
        for folder in {*map(os.path.dirname, paths)}:
            sync_directory(folder)
        try:
            os.rename(self.folder.url, self.place.url)
        except OSError:
            if os.path.lexists(self.place.url):
                raise taken(self.place) from None
            raise
        sync_directory(os.path.dirname(self.place.url))


@contextlib.contextmanager
def _local_draft(place: Place) -> Iterator[Draft]:
    with contextlib.ExitStack() as stack:
        with place.explained(_LABEL, writing=True):
            hidden = stack.enter_context(_hidden_beside(place.url))
            os.mkdir(folder := os.path.join(hidden, "draft"))
        yield _LocalDraft(place, Place(folder))


@contextlib.contextmanager
def _hidden_beside(path: str) -> Iterator[str]:
    """Yield a new hidden folder that is locked while in use, and remove abandoned ones."""
    parent, name = os.path.split(path)
    prefix = f".{name[:_MAX_NAME_LENGTH]}.draft-"
    os.makedirs(parent, exist_ok=True)
    with contextlib.suppress(OSError):
        for other in os.listdir(parent):
            if re.fullmatch(re.escape(prefix) + "[0-9a-f]{32}", other):
                _remove_if_abandoned(os.path.join(parent, other), prefix)
    os.mkdir(hidden := os.path.join(parent, prefix + uuid.uuid4().hex))
    try:
        with open(os.path.join(hidden, LOCK), "ab") as lock:
            _try_lock(lock)
            yield hidden
    finally:
        with contextlib.suppress(OSError):
            _remove(hidden, prefix)


def _remove_if_abandoned(hidden: str, prefix: str) -> None:
    with contextlib.suppress(OSError):
        with open(os.path.join(hidden, LOCK), "ab") as lock:
            is_free = _try_lock(lock)
        if is_free:
            _remove(hidden, prefix)


def _remove(hidden: str, prefix: str) -> None:
    """Rename a folder and then delete it, so that no task adds to it and no writer commits half."""
    renamed = os.path.join(os.path.dirname(hidden), prefix + uuid.uuid4().hex)
    os.rename(hidden, renamed)
    shutil.rmtree(renamed, ignore_errors=True)


def _try_lock(file: IO[bytes]) -> bool:
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:  # Windows will not rename a folder while a file in it is open
        return os.name == "nt"
    except OSError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class _RemoteDraft(Draft):
    """A draft in an object store, which is copied into place to commit it.

    Tasks write below a hidden prefix, so one that outlives its run cannot change the output.
    """

    note: bytes
    """What the marker holds until the commit. It ends in this run's own token."""
    marked: list[str]
    """A list that holds the marker's key once the request that commits it has been sent."""

    @contextlib.contextmanager
    def opened(self, key: str) -> Iterator[IO[bytes]]:
        yield (buffer := io.BytesIO())
        # With the ~, no glob takes it for data.
        self.folder.child(key + "~").ask("pipe_file", buffer.getvalue())

    def commit(self, keys: Sequence[str], last: Mapping[str, bytes]) -> None:
        *others, marker = last
        folder = Folder.at(self.place)

        def copy(key: str) -> None:
            self.folder.child(key + "~").ask("cp_file", self.place.child(key).file_system()[1])

        self.require_ours(marker)
        try:
            in_threads(copy, keys)
        except FileNotFoundError:
            raise _incomplete(self.place) from None
        in_threads(lambda key: folder.write(key, last[key]), others)
        _remove_drafts(self.place)
        if {key for key in _keys(self.place) if not _is_in_draft(key)} != {*keys, *last}:
            raise _incomplete(self.place)
        self.marked.append(marker)
        if not folder.swap(marker, self.note, last[marker]):
            raise _taken_over(self.place)

    def require_ours(self, marker: str) -> None:
        """Raise an error if another run has replaced this one's note in the marker."""
        if Folder.at(self.place).read(marker) != self.note:
            raise _taken_over(self.place)


@contextlib.contextmanager
def _remote_draft(place: Place, marker: str) -> Iterator[Draft]:
    token, folder = uuid.uuid4().hex, Folder.at(place)
    draft = _RemoteDraft(
        place, place.child(_REMOTE_DRAFT + token), _UNFINISHED + token.encode(), []
    )

    def clear() -> None:
        # The drafts go first, so that an earlier writer that still lives has nothing to copy.
        _remove_drafts(place)
        _remove_keys(place, [key for key in _keys(place) if key != marker])

    try:
        with place.explained(_LABEL, writing=True):
            before = folder.read(marker)
            if _is_taken(folder, marker) or not (before or _UNFINISHED).startswith(_UNFINISHED):
                raise taken(place)
            if not folder.swap(marker, before, draft.note):
                raise _taken_over(place)
            clear()
        yield draft
    except BaseException:
        with contextlib.suppress(Exception):  # the first failure is the one to report
            if folder.read(marker) != draft.note:
                folder.remove(_REMOTE_DRAFT + token)
            elif not draft.marked:  # otherwise the commit may yet succeed
                clear()
                place.child(marker).ask("rm_file")
        raise


def _is_taken(folder: Folder, marker: str) -> bool:
    if all(map(_is_in_draft, folder.names())):
        return False
    return not (folder.read(marker) or b"").startswith(_UNFINISHED)


def _is_in_draft(key: str) -> bool:
    return bool(re.match(_REMOTE_DRAFT + "[0-9a-f]{32}(/|$)", key))


def _keys(place: Place) -> list[str]:
    own = place.file_system()[1].strip("/") + "/"
    return [path.lstrip("/").removeprefix(own) for path in place.ask("find")]


def _remove_drafts(place: Place) -> None:
    _remove_keys(place, [key for key in _keys(place) if _is_in_draft(key)])


def _remove_keys(place: Place, keys: Sequence[str]) -> None:
    in_threads(lambda key: place.child(key).ask("rm_file"), keys)


def _incomplete(place: Place) -> RunError:
    return RunError(
        f"The files for {place} are not those that the tasks wrote, so they were not kept. Check "
        "that every worker sees the same storage there, and that nothing else writes to it."
    )


def _taken_over(place: Place) -> RunError:
    return RunError(f"Another run has begun to write {place}. Wait for it, or choose a new path.")
