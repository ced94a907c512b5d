"""Scratch folders, which never outlive their run."""

import contextlib
import os
import re
import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil

from ..errors import InputError

_SETTING = "bgp.scratch"
_DELETING_THREADS = 4


def scratch_allowed() -> bool:
    return dask.config.get(_SETTING, None) is not False


def configured_root() -> str | None:
    root = dask.config.get(_SETTING, None)
    return os.path.abspath(os.path.expanduser(str(root))) if root else None


@contextlib.contextmanager
def scratch_folder(root: str) -> Iterator[str]:
    prefix = f"bgp-dask-{socket.gethostname()}-"
    try:
        os.makedirs(root, exist_ok=True)
        _remove_orphans(root, prefix)
        folder = tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=root)
    except OSError as error:
        raise InputError(
            f"Cannot write scratch files in {root}: {error.strerror}. Set DASK_BGP__SCRATCH to a "
            'writable folder, or use method="streaming".'
        ) from error
    try:
        yield folder
    finally:
        _remove(folder)


def delete_files(paths: Iterable[str]) -> None:
    """In parallel: freeing a large file's cached pages takes a tenth as long as sketching it."""

    def delete(path: str) -> None:
        with contextlib.suppress(OSError):
            os.unlink(path)

    with ThreadPoolExecutor(_DELETING_THREADS) as pool:
        list(pool.map(delete, paths))


def _remove(folder: str) -> None:
    # Once it is renamed, a cancelled task that is still running can add no more files.
    with contextlib.suppress(OSError):
        os.rename(folder, renamed := f"{folder}-{uuid.uuid4().hex[:8]}")
        folder = renamed
    try:
        with contextlib.suppress(OSError):
            delete_files([entry.path for entry in os.scandir(folder)])
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _remove_orphans(root: str, prefix: str) -> None:
    """Clear up after drivers on this host that were killed outright."""
    pattern = re.compile(re.escape(prefix) + r"(\d{1,9})-\w{8}(-\w{8})?")
    for name in os.listdir(root):
        owner = pattern.fullmatch(name)
        if owner and not psutil.pid_exists(int(owner[1])):
            shutil.rmtree(os.path.join(root, name), ignore_errors=True)
