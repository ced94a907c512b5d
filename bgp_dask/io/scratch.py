"""Scratch folders, which never outlive their run."""

import contextlib
import os
import re
import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil

from ..errors import InputError
from ..messages import setting
from .places import Place

_SETTING = "bgp.scratch"
_DELETING_THREADS = 4
"""More threads delete large files sooner, and take more cores from other work."""


def scratch_allowed() -> bool:
    """Return whether the Dask configuration lets scratch files be written."""
    return dask.config.get(_SETTING, None) is not False


def configured_place() -> Place | None:
    """Return the scratch folder or URL that the Dask configuration names, if any."""
    if not (root := dask.config.get(_SETTING, None)):
        return None
    options = dask.config.get(f"{_SETTING}-options", None)
    if not isinstance(options, dict | None):
        raise InputError(f"The setting {_SETTING}-options must be a dict of fsspec options.")
    return Place.of(str(root), options)


def local_root() -> str:
    """Return the local folder for scratch files: the configured one, or a temporary directory."""
    if (place := configured_place()) and place.is_local:
        return place.url
    return os.path.abspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


@contextlib.contextmanager
def scratch_folder(root: str) -> Iterator[str]:
    """Yield a new folder under `root`, and remove it afterwards."""
    prefix = f"bgp-dask-{socket.gethostname()}-"
    try:
        os.makedirs(root, exist_ok=True)
        _remove_orphans(root, prefix)
        folder = tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=root)
    except OSError as error:
        raise InputError(
            f"Cannot write scratch files in {root}: {error.strerror}. Set DASK_BGP__SCRATCH to a "
            "writable folder, or use " + setting("method", "streaming") + "."
        ) from error
    try:
        yield folder
    finally:
        remove_folder(folder)


def delete_files(folder: str, prefix: str) -> None:
    """Delete the files in a folder whose names start with `prefix`.

    It uses threads, as freeing a large file's cached pages takes a tenth as long as sketching it.
    """

    def delete(name: str) -> None:
        with contextlib.suppress(OSError):
            os.unlink(os.path.join(folder, name))

    with contextlib.suppress(OSError), ThreadPoolExecutor(_DELETING_THREADS) as pool:
        list(pool.map(delete, [name for name in os.listdir(folder) if name.startswith(prefix)]))


def remove_folder(folder: str) -> None:
    """Remove a scratch folder and its files, ignoring errors."""
    # Once it is renamed, a cancelled task that is still running can add no more files.
    with contextlib.suppress(OSError):
        os.rename(folder, renamed := f"{folder}-{uuid.uuid4().hex[:8]}")
        folder = renamed
    try:
        delete_files(folder, "")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _remove_orphans(root: str, prefix: str) -> None:
    """Clear up after drivers on this host that were killed outright."""
    pattern = re.compile(re.escape(prefix) + r"(\d{1,9})-\w{8}(-\w{8})?")
    for name in os.listdir(root):
        owner = pattern.fullmatch(name)
        if owner and not psutil.pid_exists(int(owner[1])):
            shutil.rmtree(os.path.join(root, name), ignore_errors=True)
