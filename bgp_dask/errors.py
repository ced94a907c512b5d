"""The package's errors and warnings."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from .messages import for_door


class BGPError(Exception):
    """The base of every error that bgp-dask raises. Bad input is a `ValueError` too."""


class InputError(BGPError, ValueError):
    """The data or the options cannot be used."""


class NoSuchRows(InputError):
    """The source lacks the rows that were asked for."""


class RunError(BGPError, RuntimeError):
    """The input was acceptable, but the work failed."""


class MissingExtra(InputError, ImportError):
    """An optional dependency is missing. The arguments are what needs it, and the extra's name."""

    def __str__(self) -> str:
        purpose, extra = self.args  # as plain arguments they survive the trip from a worker
        wanted = f'"bgp-dask[{extra}]"'
        return f"{purpose} needs the extra {wanted}. To install it, run: pip install {wanted}"


def require_extra(module: str, extra: str, purpose: str) -> Any:
    """Import and return an optional module, or say which extra to install for `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(purpose, extra) from error


class PointedError(InputError):
    """An error whose last two lines quote a formula or a filter, and point at the fault."""


class BGPWarning(UserWarning):
    """The category of every warning that bgp-dask gives."""


_doors: ContextVar[tuple[str, ...]] = ContextVar("doors", default=())


@contextlib.contextmanager
def worded_for(door: str) -> Iterator[None]:
    """Word the remedies in this block's errors and warnings for one front door.

    `door` is a keyword of `messages.remedy`, such as "formula" or "ingest".
    """
    token = _doors.set((door, *_doors.get()))
    try:
        yield
    except InputError as error:
        if len(error.args) == 1:
            error.args = (for_door(error.args[0], door),)
        raise
    finally:
        _doors.reset(token)


def warn(message: str) -> None:
    """Warn from the caller's own line, however deep in the package we are."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for door in _doors.get():
        message = for_door(message, door)
    warnings.warn(BGPWarning(message), stacklevel=level)


def call_in_task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, and strip the cause from any `BGPError` that it raises.

    A cause that cannot be unpickled would make Dask deliver a bare Exception instead.
    """
    try:
        return function(*arguments)
    except BGPError as error:
        error.__cause__ = error.__context__ = None
        raise
